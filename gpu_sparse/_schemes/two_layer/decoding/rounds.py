"""The rounds of schemes whose candidates come from the messages in heavy buckets."""

import abc

import numpy as np

from ...._base.types import Host
from ...._core.decode import Candidates
from ...._core.decode.intervals import vote_evidence
from ...._core.decode.rounds import Rounds
from ...._core.decode.rows import distinct_rows
from ..nodes import WholeKeyNodes
from .graph import Nodes
from .identify import Reader, linked_keys

_CERTAINTY_BITS = 16  # a listed key that one node gave has this much more evidence than log2 n


class NodeRounds(Rounds):
    """Where candidates come from the messages in heavy buckets."""

    @abc.abstractmethod
    def buckets(self, thorough: bool) -> int:
        """How many buckets of a repetition to decode."""

    @abc.abstractmethod
    def keys_of(self, nodes: Nodes) -> Candidates:
        """The distinct keys that these nodes decode to."""

    def reader(self, thorough: bool) -> Reader:
        """For that many of the residual's buckets."""
        return Reader.of(self.decoder, self.block, self.buckets(thorough))

    def candidates(self, thorough: bool) -> Candidates:
        return self.keys_of(self.reader(thorough).by_sums())

    def hidden_candidates(self) -> Candidates:
        reader = self.reader(thorough=True)
        return self.keys_of(Nodes.union([reader.by_sums(), reader.by_lanes()]))


class LinkedRounds(NodeRounds):
    """Where clusters of linked nodes give keys, which must re-encode to them."""

    def buckets(self, thorough: bool) -> int:
        return self.block.stage.b2

    def keys_of(self, nodes: Nodes) -> Candidates:
        return linked_keys(self.block, nodes, self.shortcuts)


class WholeKeyRounds(NodeRounds):
    """Where any node is a key, so that one wrongly decoded is known only by its cells."""

    def buckets(self, thorough: bool) -> int:
        # These run at a high load, where many light buckets get a heavy median by chance.
        return self.block.stage.b2 * (4 if thorough else 2)

    def keys_of(self, nodes: Nodes) -> Candidates:
        assert isinstance(self.block, WholeKeyNodes)
        limbs = self.block.join(nodes.repetitions, nodes.buckets, nodes.fields)
        return Candidates(distinct_rows(limbs), len(nodes))

    def admit(self, limbs: Host) -> Host:
        return limbs[self._evidence(limbs, np.zeros(len(limbs), self.x.values.dtype)) >= 0]

    def doubtful(self, final: bool) -> Host:
        return self._evidence(self.x.limbs, self.x.values) < (_CERTAINTY_BITS if final else 0)

    def _evidence(self, limbs: Host, values: Host) -> Host:
        """Bits of evidence for keys beyond log2 n, with their values put back in the residual."""
        estimates = self.x.kernels.estimate(self.block, self.x.residual, limbs, values)
        return vote_evidence(estimates.positive, estimates.negative) - self.block.key_bits
