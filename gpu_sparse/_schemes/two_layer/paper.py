"""`paper`: Algorithm 3 as written, with two matrices for each level and no shortcut."""

import dataclasses
from fractions import Fraction
from math import ceil

from ..._columns.keys import key_bits
from ..._core.decode import Decoder
from ..._core.plan import Stage, Tuning
from . import sizing
from .codes.parvaresh_vardy import COEFFICIENT_BITS
from .codes.short_code import SHORT_BITS
from .decoding.algorithms import algorithm_3
from .scheme import TwoLayerScheme

_ALPHA = Fraction(3, 4)  # η shrinks by this factor at each level


class Paper(TwoLayerScheme):
    """An identification and an estimation stage for each level j = 0, ..., log k."""

    name = "paper"
    estimating_stage = 1

    def stages(self, k: int, n: int, eps: Fraction, tuning: Tuning) -> tuple[Stage, ...]:
        levels = (_level(level, k, key_bits(n), eps, tuning) for level in range(k.bit_length()))
        return tuple(stage for pair in levels for stage in pair)

    def decode(self, decoder: Decoder, k: int, shortcuts: bool) -> None:
        algorithm_3(decoder)


def _level(level: int, k: int, bits: int, eps: Fraction, tuning: Tuning) -> tuple[Stage, Stage]:
    s, eta = k >> level, eps * _ALPHA**level
    b2 = ceil(tuning.b2 * s * eps / (k * eta)) if tuning.b2 else max(64, ceil(6 * s / eta))
    b1 = tuning.b1 or 1 << min(sizing.MAX_BUCKET_BITS, max(12, sizing.log2(s * bits / eta**2)))
    d1 = tuning.d1 or sizing.even(max(8, ceil(sizing.coefficients(bits) * (1 + 1 / eps))))
    stage = Stage(kind="linked", b1=b1, d1=d1, b2=b2, d2=0, lanes=2, signed=False, sparsity=s)
    stage = sizing.with_outer_code(stage, bits, 1, 4, tuning)
    stage = dataclasses.replace(stage, link_bits=stage.bucket_bits)
    message_bits = COEFFICIENT_BITS * stage.m + stage.degree * stage.link_bits
    # One-layer hashing: a first layer this wide only folds the key into 31 bits.
    depth = ceil(max(bits, 32) / (2 * eps)) | 1
    return (
        sizing.with_inner_code(stage, message_bits, Fraction(3, 2), 4, tuning.d2, SHORT_BITS),
        Stage(kind="plain", b1=2**31, d1=depth, b2=2 * b2, d2=1, lanes=1, signed=False, sparsity=s),
    )
