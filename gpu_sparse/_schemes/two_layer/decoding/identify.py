"""Identification (section 4): a candidate set I from the residual."""

import dataclasses

import numpy as np

from ...._base.types import Array
from ...._core.backends.protocol import rank_scale
from ...._core.decode import Candidates, Decoder
from ...._core.matrix import Block
from ..block import NodeBlock, second_layer_of
from ..kernels.base import NodeKernels
from ..nodes import LinkedNodes
from .graph import Nodes
from .outer import OuterDecoder

_ROWS_AT_ONCE = 2**22  # bounds the memory of ranking by lanes


@dataclasses.dataclass(frozen=True)
class Reader:
    """Reads the messages in a block's heaviest buckets: `count`, O(s/ε), of each repetition."""

    kernels: NodeKernels
    block: NodeBlock
    y: Array
    peak: float  #: the size of the largest cell of y
    floor: float  #: buckets up to this size are left out
    count: int

    @classmethod
    def of(cls, decoder: Decoder, block: Block, count: int) -> "Reader":
        """For a block of a recovery's residual."""
        x = decoder.x
        assert isinstance(x.kernels, NodeKernels) and isinstance(block, NodeBlock)
        return cls(x.kernels, block, x.residual, decoder.peak, decoder.floor, count)

    def by_sums(self, repetitions: range | None = None) -> Nodes:
        """Rank buckets by the median of their signed sums, as the paper does."""
        part, first = self.block, 0
        if repetitions is not None:
            part, first = second_layer_of(part, repetitions[0], len(repetitions)), repetitions[0]
        return self._decode(part, first, self._rank(part, self.y))

    def by_lanes(self, repetitions: range | None = None) -> Nodes:
        """Rank them by the median size of their cells, which cancelling the sums does not hide.

        A sum that was cancelled says nothing of the bucket's sign, so both are tried.
        """
        stage, found = self.block.stage, []
        step = max(1, _ROWS_AT_ONCE * stage.d1 // stage.rows)
        for first in (wanted := repetitions or range(stage.d1))[::step]:
            run = self.block, first, min(step, wanted.stop - first)
            part = second_layer_of(*run)
            lanes = abs(self.y[part.rows].astype(np.float64)).reshape(-1, stage.lanes)
            ranks = self._rank(second_layer_of(*run, True), lanes.sum(axis=1) * (1 / stage.lanes))
            found += [self._decode(part, first, ranks | np.uint64(sign)) for sign in (0, 1)]
        return Nodes.union(found)

    def _rank(self, part: NodeBlock, y: Array) -> Array:
        count = min(self.count, part.stage.b1)
        return self.kernels.heavy_buckets(part, y, rank_scale(self.peak), count)

    def _decode(self, part: NodeBlock, first: int, ranks: Array) -> Nodes:
        scale = rank_scale(self.peak)
        decoded = self.kernels.decode_buckets(part, self.y, scale, self.floor, ranks)
        sizes, fields = decoded.sizes.astype(np.float64), self.block.read_fields(decoded.messages)
        return Nodes(first + decoded.repetitions, decoded.buckets, sizes / scale, fields)


def linked_keys(block: Block, nodes: Nodes, shortcuts: bool) -> Candidates:
    """The keys that clusters of linked nodes decode to."""
    assert isinstance(block, LinkedNodes)
    outer = OuterDecoder(block, nodes)
    limbs = outer.run(shortcuts)
    return Candidates(limbs, len(nodes), outer.clusters, outer.list_decoded)
