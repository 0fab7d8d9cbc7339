"""`compact`: two layers and two repetitions, with no links, since each node is a whole key."""

from fractions import Fraction

from ..._columns.keys import key_bits
from ..._core.decode import Decoder
from ..._core.plan import Stage, Tuning
from ..base import MIN_CELLS, flat_size
from . import sizing
from .decoding.rounds import WholeKeyRounds
from .scheme import TwoLayerScheme


class Compact(TwoLayerScheme):
    """One signed stage in which a bucket and its message together are the key."""

    name = "compact"
    most_key_bytes = 256
    untunable = ("degree", "m", "h")

    def stages(self, k: int, n: int, eps: Fraction, tuning: Tuning) -> tuple[Stage, ...]:
        bits, flat = key_bits(n), flat_size(k, eps)
        bucket_bits = sizing.log2(tuning.b1 or 64 * max(Fraction(MIN_CELLS), flat))
        bucket_bits = min(bucket_bits, bits, sizing.MAX_BUCKET_BITS)
        stage = Stage(
            kind="rest", b1=1 << bucket_bits, d1=tuning.d1 or 2, b2=0, d2=0, lanes=8, sparsity=k
        )
        return (sizing.with_whole_keys(stage, bits - bucket_bits, flat, tuning),)

    def decode(self, decoder: Decoder, k: int, shortcuts: bool) -> None:
        WholeKeyRounds(decoder, shortcuts).run(k)
