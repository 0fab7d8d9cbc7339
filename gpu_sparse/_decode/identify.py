"""Identification (section 4): a candidate set I from the residual."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._backends.protocol import Backend, rank_scale
from .._matrix import Block, LinkedNodes
from .._matrix.block import second_layer_of
from .._support.types import Array, Host
from .graph import Nodes
from .outer import OuterDecoder

_ROWS_AT_ONCE = 2**22  # bounds the memory of ranking by lanes


class Candidates(NamedTuple):
    """Keys to estimate, and how they were come by."""

    words: Host
    nodes: int
    clusters: int = 0
    list_decoded: int = 0

    @property
    def counts(self) -> tuple[int, int, int, int]:
        """The start of a `Round`."""
        return self.nodes, self.clusters, self.list_decoded, len(self.words)


@dataclasses.dataclass(frozen=True)
class Reader:
    """Reads the messages in a block's heaviest buckets: `count`, O(s/ε), of each repetition."""

    backend: Backend
    block: Block
    y: Array
    peak: float  #: the size of the largest cell of y
    floor: float  #: buckets up to this size are left out
    count: int

    def by_sums(self, repetitions: range | None = None) -> Nodes:
        """Rank buckets by the median of their signed sums, as the paper does."""
        part, first = self.block, 0
        if repetitions is not None:
            part, first = second_layer_of(part, repetitions[0], len(repetitions)), repetitions[0]
        return self._decode(part, first, self._rank(part, self.y))

    def by_lanes(self) -> Nodes:
        """Rank them by the median size of their cells, which cancelling the sums does not hide.

        A sum that was cancelled says nothing of the bucket's sign, so both are tried.
        """
        stage, found = self.block.stage, []
        step = max(1, _ROWS_AT_ONCE * stage.d1 // stage.rows)
        for first in range(0, stage.d1, step):
            run = self.block, first, min(step, stage.d1 - first)
            part = second_layer_of(*run)
            lanes = abs(self.y[part.rows].astype(np.float64)).reshape(-1, stage.lanes)
            ranks = self._rank(second_layer_of(*run, True), lanes.sum(axis=1) * (1 / stage.lanes))
            found += [self._decode(part, first, ranks | np.uint64(sign)) for sign in (0, 1)]
        return Nodes.union(found)

    def _rank(self, part: Block, y: Array) -> Array:
        count = min(self.count, part.stage.b1)
        return self.backend.heavy_buckets(part, y, rank_scale(self.peak), count)

    def _decode(self, part: Block, first: int, ranks: Array) -> Nodes:
        scale = rank_scale(self.peak)
        decoded = self.backend.decode_buckets(part, self.y, scale, self.floor, ranks)
        sizes, fields = decoded.sizes.astype(np.float64), self.block.read_fields(decoded.messages)
        return Nodes(first + decoded.repetitions, decoded.buckets, sizes / scale, fields)


def linked_keys(block: Block, nodes: Nodes, shortcuts: bool) -> Candidates:
    """The keys that clusters of linked nodes spell."""
    assert isinstance(block, LinkedNodes)
    outer = OuterDecoder(block, nodes)
    words = outer.run(shortcuts)
    return Candidates(words, len(nodes), outer.clusters, outer.list_decoded)


def vote_evidence(positive: Host, negative: Host) -> Host:
    """Bits of evidence that keys are present, from how one-sided their lanes' signs are.

    An absent key's signs are fair coins, so by Chernoff's bound it shows e bits with probability
    at most 2·2^-e. No absent key at all is likely to show much more than log2 n.
    """
    votes = np.stack([positive, negative]).astype(np.float64)
    shares = np.maximum(votes, 1) / np.maximum(votes.sum(axis=0), 1)
    return np.asarray((votes * (1 + np.log2(shares))).sum(axis=0))
