"""`robust`: the paper's two layers, hardened and tested, with no guarantee."""

from collections.abc import Iterator
from decimal import Decimal
from fractions import Fraction

from ..._columns.keys import key_bits
from ..._core.decode import Decoder
from ..._core.matrix.ciphers import speck_bits
from ..._core.plan import Stage, Tuning, first_layer
from ..base import flat_size
from . import sizing
from .decoding.widening import WideningLinked, WideningWholeKeys
from .nodes import LinkedNodes
from .scheme import TwoLayerScheme

_FAILURE = Decimal("1e-12")
_LEAST_BUCKET_BITS = 18  # so few buckets are scanned in no time
_LINKED_SHARE = Fraction(3, 4)  # of the loss, where a key needs several nodes that are neighbours
_LEAST_REPETITIONS = 4
_MOST_REPETITIONS = 2**12


class Robust(TwoLayerScheme):
    """One signed stage, with the B1 and the kind of node that need the fewest rows."""

    name = "robust"

    def stages(self, k: int, n: int, eps: Fraction, tuning: Tuning) -> tuple[Stage, ...]:
        most = first_layer.set_size(k, n, eps)
        # More buckets always save repetitions, but recovery scans them all. This keeps that scan
        # at O(k·log N / ε).
        top = (16 * min(key_bits(n), 64) * most).bit_length() - 1
        top = min(max(top, _LEAST_BUCKET_BITS), sizing.MAX_BUCKET_BITS)
        sizes = [tuning.b1] if tuning.b1 else [1 << bits for bits in range(top - 2, top + 1)]
        stages = [stage for b1 in sizes for stage in _choices(k, n, eps, b1, tuning)]
        if not stages:
            raise ValueError(
                f"no number of repetitions makes {sizes[-1]:,} buckets expand sets of {most:,} "
                "keys; lower k, raise eps, or tune b1 and d1"
            )
        return (min(stages, key=lambda stage: stage.rows),)

    def decode(self, decoder: Decoder, k: int, shortcuts: bool) -> None:
        linked = isinstance(decoder.x.blocks[0], LinkedNodes)
        (WideningLinked if linked else WideningWholeKeys)(decoder, shortcuts).run(k)


def _choices(k: int, n: int, eps: Fraction, b1: int, tuning: Tuning) -> Iterator[Stage]:
    """A stage for each kind of node that suits the keys. Tuning the outer code asks for links."""
    bits, flat, most = key_bits(n), flat_size(k, eps), first_layer.set_size(k, n, eps)
    # Hiding every head takes a mass of 0.6 in each of its buckets, out of k·(1 + 1/ε) in all.
    loss = first_layer.PIECE * eps / (1 + eps)

    def stage(kind: str, d1: int, b2: int = 0) -> Stage:
        return Stage(kind=kind, b1=b1, d1=d1, b2=b2, d2=0, lanes=8, sparsity=k)

    def repetitions(loss: Fraction) -> int:
        needed = first_layer.repetitions(n, most, b1, loss, _FAILURE) or _MOST_REPETITIONS + 1
        return tuning.d1 or (max(needed, _LEAST_REPETITIONS) if needed <= _MOST_REPETITIONS else 0)

    wants_links = bool(tuning.degree or tuning.m or tuning.h)
    if not wants_links and (d1 := repetitions(loss)):
        if bits <= 64:
            rest = speck_bits(bits) - sizing.log2(b1)
            yield sizing.with_whole_keys(stage("cipher", d1), rest, flat, tuning)
        else:
            yield sizing.with_whole_keys(stage("one-way", d1), bits, flat, tuning)
    if (wants_links or bits > 64) and (d1 := repetitions(loss * _LINKED_SHARE)):
        b2 = tuning.b2 or sizing.linked_cells(bits, flat)
        linked = stage(
            "one-way linked", sizing.even(max(d1, 2 * sizing.node_shape(bits)[1] + 2)), b2
        )
        yield sizing.with_short_links(linked, bits, tuning)
