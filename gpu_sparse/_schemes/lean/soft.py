"""Soft list decoding, for the keys that peeling leaves. `cuda_kernels/cpu/lean/soft.cpp` does it.

It runs on the host, whatever the sketch's device. Without the CPU extension it is left out.
"""

import sys

import numpy as np

from ..._base import extension
from ..._base.threads import get_threads
from ..._base.types import Host
from ..._core.backends import to_host
from ..._core.decode import Decoder
from ..._core.decode.intervals import half_widths
from .block import KeyWords
from .rounds import Peeling

_CLEARED = 16  # a residual that has shrunk so many times over may be on its way to zero
_LARGEST_PEAK = 2.0**60  # changes to int64 values stay well within their range


def is_worthwhile(decoder: Decoder, k: int) -> bool:
    """Whether peeling has ended with fewer than k keys, and without explaining y."""
    x = decoder.x
    if not extension.native or decoder.explained or decoder.until_found or len(x) >= k:
        return False
    return sys.float_info.min < decoder.peak < (_LARGEST_PEAK if x.whole else np.inf)


def decode_softly(decoder: Decoder, k: int) -> None:
    """Add the keys that soft decoding is sure of to x̂, and estimate all of it afresh."""
    x, peak, known = decoder.x, decoder.peak, len(decoder.x)
    limbs, changes = _listed(decoder, k)
    if len(limbs) == known:
        return
    places = x.include(limbs)
    x.move(places, (np.rint(changes) if x.whole else changes).astype(x.values.dtype))
    decoder.survey()
    decoder.record((0, 0, len(limbs) - known, len(limbs) - known), x, "soft decoding")
    if _CLEARED * decoder.peak < peak or decoder.sparse:
        _converge(decoder)
        if not decoder.explained:
            Peeling(decoder, k, shortcuts=True).run(k)  # what blocked it may be gone
            _converge(decoder)
    doubt = 0 if decoder.explained else half_widths(x) + decoder.precision.rounding
    is_new = np.arange(len(x)) >= known
    x.drop(abs(x.values) <= np.maximum(is_new * doubt, decoder.floor))
    decoder.survey()
    x.noise[:] = 0 if decoder.explained else half_widths(x)


def _listed(decoder: Decoder, k: int) -> tuple[Host, Host]:
    """The limbs of x̂'s keys and of new ones, and what the residual holds of each."""
    x, (block,) = decoder.x, decoder.x.blocks
    assert isinstance(block, KeyWords)
    residual = to_host(x.residual[block.rows])
    limbs, values = extension.native.decode_softly(
        block.descriptor, residual, x.limbs, 1 / decoder.peak, k, get_threads()
    )
    keys = np.frombuffer(limbs, np.uint64).reshape(-1, x.limbs.shape[1]).copy()
    return keys, np.frombuffer(values) * decoder.peak


def _converge(decoder: Decoder) -> None:
    """Soft values have single precision. Refine them for as long as the residual shrinks."""
    x, peak = decoder.x, np.inf
    while 0 < 2 * decoder.peak < peak:
        peak = decoder.peak
        for _ in range(2):
            x.move(np.arange(len(x)), x.estimate(x.limbs))
        decoder.survey()
