"""`lean`: one hash layer of cells that each hold a whole codeword, decoded by peeling.

The head takes keys of up to 64 bits, and packed ones of up to 128. Any other key puts a
fingerprint there, and its bytes in a body.
"""

import dataclasses
import math
from fractions import Fraction

from ..._columns.keys import KeyNames, is_packed, key_bits, parts_of
from ..._core.decode import Decoder
from ..._core.phi import Phi
from ..._core.plan import Plan, Stage, Tuning
from ..base import MIN_CELLS, Scheme, flat_size
from . import soft
from .code import LEAST_CHECKS
from .phi import LongKeyCells, WordCells
from .rounds import Peeling

_TABLES = 3
_HEAD_CELLS = Fraction(5, 9)  # in a table, for each entry of the hardest flat signal
_BODY_CELLS = Fraction(74, 100)  # in a table, for each of the head's and each chunk of a mean key
_LENGTH_BYTES = 2  # allowed for the length of each part that is not narrow, but the last
_LEAST_BODY = 1024  # room for one key of the greatest length


class Lean(Scheme):
    """Three tables of 32, 64 or 128 lanes, and for long keys three more."""

    name = "lean"
    most_key_bytes = 1024
    untunable = ("b1", "d1", "d2", "degree", "m", "h")
    takes_tuples = True

    def stages(self, k: int, n: int, eps: Fraction, tuning: Tuning) -> tuple[Stage, ...]:
        b2 = tuning.b2 or max(MIN_CELLS, int(flat_size(k, eps) * _HEAD_CELLS))
        if b2 < 2**LEAST_CHECKS:
            raise ValueError(f"b2 must be at least {2**LEAST_CHECKS} in the lean scheme, got {b2}")
        lanes = 32 if key_bits(n) <= 32 else 64
        return (
            Stage(kind="key words", b1=2**lanes, d1=1, b2=b2, d2=_TABLES, lanes=lanes, sparsity=k),
        )

    def stages_for(
        self, keys: KeyNames, key_bytes: int | None, k: int, n: int, eps: Fraction, tuning: Tuning
    ) -> tuple[Stage, ...]:
        integers = isinstance(keys, str) and parts_of(keys)[0].integers
        if (integers or is_packed(keys)) and n <= 2**64:
            return self.stages(k, n, eps, tuning)
        (head,) = self.stages(k, 2**64, eps, tuning)
        if is_packed(keys) and n <= 2**128:
            return (dataclasses.replace(head, kind="wide key words", b1=2**128, lanes=128),)
        b2 = math.ceil(head.b2 * _BODY_CELLS * _mean_chunks(keys, key_bytes, n))
        return head, dataclasses.replace(
            head, kind="chunk words", b2=max(b2, 0 if tuning.b2 else _LEAST_BODY)
        )

    def shape_for(self, rows: int, k: int, n: int, tuning: Tuning) -> Tuning:
        return tuning

    def family(self, plan: Plan) -> type[Phi]:
        return LongKeyCells if len(plan.stages) > 1 else WordCells

    def decode(self, decoder: Decoder, k: int, shortcuts: bool) -> None:
        Peeling(decoder, k, shortcuts).run(k)
        if soft.is_worthwhile(decoder, k):
            soft.decode_softly(decoder, k)


def _mean_chunks(keys: KeyNames, key_bytes: int | None, n: int) -> Fraction:
    """Eight-byte chunks in a key. Where lengths vary, the last is half empty on average."""
    if keys == "index":
        return Fraction(2 * -(-key_bits(n) // 64) + 1, 2)
    parts = parts_of(keys)
    size = 0
    for part in parts:
        own = key_bytes if part.is_string else part.size
        assert own is not None
        size += own if part.narrow else own + _LENGTH_BYTES
    if not parts[-1].narrow:
        size -= _LENGTH_BYTES
    return max(Fraction(2 * size + 7, 16), Fraction(1))
