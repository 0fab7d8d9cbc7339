"""`expander`: the paper's two layers, links and outer code, on one matrix for all levels."""

from fractions import Fraction
from math import ceil

from ..._columns.keys import key_bits
from ..._core.decode import Decoder
from ..._core.plan import Stage, Tuning
from ..base import flat_size
from . import sizing
from .decoding.rounds import LinkedRounds
from .scheme import TwoLayerScheme


class Expander(TwoLayerScheme):
    """One signed stage with eight-lane cells and short links."""

    name = "expander"

    def stages(self, k: int, n: int, eps: Fraction, tuning: Tuning) -> tuple[Stage, ...]:
        bits = key_bits(n)
        _, nodes = sizing.node_shape(bits)
        b2 = tuning.b2 or sizing.linked_cells(bits, flat_size(k, eps))
        # Hiding a key must cost more than 1/ε times its size, at about its size a spoilt node.
        d1 = tuning.d1 or sizing.even(max(2 * nodes + 4, ceil(min(nodes + 1, 4) / eps)))
        b1 = tuning.b1 or 1 << min(sizing.MAX_BUCKET_BITS, sizing.log2(32 * b2))
        stage = Stage(kind="linked", b1=b1, d1=d1, b2=b2, d2=0, lanes=8, sparsity=k)
        return (sizing.with_short_links(stage, bits, tuning),)

    def decode(self, decoder: Decoder, k: int, shortcuts: bool) -> None:
        LinkedRounds(decoder, shortcuts).run(k)
