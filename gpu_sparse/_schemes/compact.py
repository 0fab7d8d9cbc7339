"""`compact`: two layers and two repetitions, with no links, since each node is a whole key."""

from fractions import Fraction

from .._decode import Decoder
from .._keys import key_bits
from .._plan import Stage, Tuning
from .._two_layer import sizing
from .._two_layer.rounds import WholeKeyRounds
from .base import Scheme


class Compact(Scheme):
    """One signed stage in which a bucket and its message together are the key."""

    name = "compact"
    most_key_bytes = 256
    untunable = ("degree", "m", "h")

    def stages(self, k: int, n: int, eps: Fraction, tuning: Tuning) -> tuple[Stage, ...]:
        bits, flat = key_bits(n), sizing.flat_size(k, eps)
        bucket_bits = sizing.log2(tuning.b1 or 64 * max(Fraction(sizing.MIN_CELLS), flat))
        bucket_bits = min(bucket_bits, bits, sizing.MAX_BUCKET_BITS)
        stage = Stage(
            kind="rest", b1=1 << bucket_bits, d1=tuning.d1 or 2, b2=0, d2=0, lanes=8, sparsity=k
        )
        return (sizing.with_whole_keys(stage, bits - bucket_bits, flat, tuning),)

    def decode(self, decoder: Decoder, k: int, shortcuts: bool) -> None:
        WholeKeyRounds(decoder, shortcuts).run(k)
