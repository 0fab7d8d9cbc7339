"""Peeling: Algorithm 3 on one matrix, which a for-all guarantee lets every round reuse."""

import abc

import numpy as np

from .._matrix import WholeKeyNodes
from .._support.types import Host
from .decoder import Decoder
from .graph import Nodes
from .identify import Candidates, linked_keys, vote_evidence
from .intervals import noise_level
from .rows import distinct_rows, find_rows

_MAX_ROUNDS = 200
_TRICKLE = 1.01  # under a dense tail, a round that grows x̂ by less is not progress
_NEGLIGIBLE = 0.01  # of the error: half of the least ε
_POLISH = 8  # estimates without a search, while they still shrink the residual
_CERTAINTY_BITS = 16  # a listed key that one node gave has this much more evidence than log2 n


class Rounds(abc.ABC):
    """Identify, estimate and subtract, until that finds no more. A scheme says how to identify."""

    patience = 1  #: rounds without progress before the last resort

    def __init__(self, decoder: Decoder, shortcuts: bool) -> None:
        self.decoder, self.shortcuts = decoder, shortcuts
        self.x, self.block = decoder.x, decoder.x.blocks[0]

    @abc.abstractmethod
    def candidates(self, thorough: bool) -> Candidates:
        """Keys that the residual may hold. `thorough` is set when a longer search is worth it."""

    def hidden_candidates(self) -> Candidates:
        """The last resort, when the residual has room for a large key that `candidates` missed."""
        return self.candidates(thorough=True)

    def admit(self, words: Host) -> Host:
        """Those of some new candidates that are worth estimating."""
        return words

    def doubtful(self, final: bool) -> Host:
        """Which keys of x̂ do not hold up. The `final` test is the one that users see."""
        return np.zeros(len(self.x.words), bool)

    def run(self, k: int) -> None:
        """Go on until y is explained or, under a dense tail, the top k is settled."""
        x, decoder = self.x, self.decoder
        stalls, most = 0, 0
        while not decoder.explained and len(decoder.trace) < _MAX_ROUNDS:
            last_resort = stalls >= self.patience
            if last_resort and not self._worth_more(k):
                break
            thorough = bool(stalls) or decoder.sparse
            found = self.hidden_candidates() if last_resort else self.candidates(thorough)
            before = x.words
            x.include(self.admit(found.words[find_rows(found.words, before) < 0]))
            self.refine()
            new = abs(x.values[find_rows(x.words, before) < 0])
            grew = len(x.words) > most * (1 if decoder.sparse else _TRICKLE)
            most = max(most, len(x.words))
            if not grew:
                self._polish()
            decoder.record(found)
            # No number of rounds will explain a dense tail, so only the top k are worth more.
            bar = x.kth_largest(k)
            fading = not decoder.sparse and bar > new.max(initial=0) and 8 * len(new) < len(before)
            if (not decoder.sparse and decoder.hidden < bar) or (
                last_resort and (fading or not grew)
            ):
                break
            stalls = self.patience if fading else 0 if grew else stalls + 1
        if not decoder.explained:
            self.finish(k)

    def finish(self, k: int) -> None:
        """With y not explained: keep the keys that users may see, and give them their intervals."""
        self.refine(final=True)
        self.x.noise[:] = noise_level(self.x, 0)

    def _worth_more(self, k: int) -> bool:
        """Whether the residual has room for missed keys that would add much to the error.

        Listing the k-th key in place of a larger one costs their difference. Such a key leaves a
        large cell in each table, and the error is at least the mass found beyond the top k.
        """
        x, stage, bar = self.x, self.block.stage, self.x.kth_largest(k)
        large = stage.b2 - x.survey(bar).empty / (stage.d1 * stage.d2)
        beyond = np.sort(abs(x.values))[::-1][k:].sum(dtype=np.float64)
        return self.decoder.sparse or large * (self.decoder.hidden - bar) > _NEGLIGIBLE * beyond

    def refine(self, final: bool = False) -> None:
        """Estimate all of x̂ afresh on the residual, and drop the keys that do not hold up."""
        x = self.x
        if not len(x.words):
            return
        x.move(np.arange(len(x.words)), x.estimate(0, x.words))
        x.drop((abs(x.values) <= self.decoder.floor) | self.doubtful(final))
        self.decoder.survey()

    def _polish(self) -> None:
        for _ in range(_POLISH):
            before = self.decoder.peak
            if self.decoder.explained or not self.decoder.sparse:
                return
            self.refine()
            if self.decoder.peak > 0.9 * before:
                return


class NodeRounds(Rounds):
    """Where candidates come from the messages in heavy buckets."""

    @abc.abstractmethod
    def buckets(self, thorough: bool) -> int:
        """How many buckets of a repetition to decode."""

    @abc.abstractmethod
    def keys_of(self, nodes: Nodes) -> Candidates:
        """The distinct keys that these nodes spell."""

    def candidates(self, thorough: bool) -> Candidates:
        return self.keys_of(self.decoder.reader(self.block, self.buckets(thorough)).by_sums())

    def hidden_candidates(self) -> Candidates:
        reader = self.decoder.reader(self.block, self.buckets(True))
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
        words = self.block.join(nodes.repetitions, nodes.buckets, nodes.fields)
        return Candidates(distinct_rows(words), len(nodes))

    def admit(self, words: Host) -> Host:
        return words[self._evidence(words, np.zeros(len(words), self.x.values.dtype)) >= 0]

    def doubtful(self, final: bool) -> Host:
        return self._evidence(self.x.words, self.x.values) < (_CERTAINTY_BITS if final else 0)

    def _evidence(self, words: Host, values: Host) -> Host:
        """Bits of evidence for keys beyond log2 n, with their values put back in the residual."""
        estimates = self.x.backend.estimate(self.block, self.x.residual, words, values)
        return vote_evidence(estimates.positive, estimates.negative) - self.block.key_bits
