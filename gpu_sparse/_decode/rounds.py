"""Peeling: Algorithm 3 on one matrix, which a for-all guarantee lets every round reuse."""

import abc
from typing import NamedTuple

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


class Step(NamedTuple):
    """What one round did."""

    counts: tuple[int, int, int, int]  #: see `Candidates.counts`
    new: int  #: keys that joined x̂
    largest_new: float


class Rounds(abc.ABC):
    """Identify, estimate and subtract, until that finds no more. A scheme says how to identify."""

    patience = 1  #: rounds without progress before the last resort
    thrifty = False  #: whether the last resort costs too much to spend on keys below the top k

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

    @property
    def size(self) -> int:
        """The keys in x̂."""
        return len(self.x.words)

    def kth_largest(self, k: int) -> float:
        """The size that an entry must have to be among the k largest of x̂."""
        return self.x.kth_largest(k)

    def beyond_top(self, k: int) -> float:
        """The mass of x̂ outside its k largest entries."""
        return float(np.sort(abs(self.x.values))[::-1][k:].sum(dtype=np.float64))

    def step(self, thorough: bool, last_resort: bool) -> Step:
        """Find new keys, and `refine`."""
        x, before = self.x, self.x.words
        found = self.hidden_candidates() if last_resort else self.candidates(thorough)
        x.include(self.admit(found.words[find_rows(found.words, before) < 0]))
        self.refine()
        new = abs(x.values[find_rows(x.words, before) < 0])
        return Step(found.counts, len(new), float(new.max(initial=0)))

    def run(self, k: int) -> None:
        """Go on until y is explained or, under a dense tail, the top k is settled."""
        decoder, stalls, most = self.decoder, 0, 0
        while not decoder.explained and len(decoder.trace) < _MAX_ROUNDS:
            last_resort, before = stalls >= self.patience, self.size
            if last_resort and not self._worth_more(k):
                break
            step = self.step(bool(stalls) or decoder.sparse, last_resort)
            # No number of rounds will explain a dense tail, so only the top k are worth more.
            bar = self.kth_largest(k)
            minor = bar > step.largest_new
            keen = decoder.sparse and not (self.thrifty and minor)
            grew, most = self.size > most * (1 if keen else _TRICKLE), max(most, self.size)
            if not grew:
                self._polish()
            decoder.record(step.counts, self.size)
            fading = minor and 8 * step.new < before
            fading &= not (keen if last_resort else decoder.sparse)
            settled = not decoder.sparse and decoder.hidden < bar
            if settled or (last_resort and (fading or not grew)):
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
        if self.decoder.sparse:
            return True
        stage, bar = self.block.stage, self.kth_largest(k)
        large = stage.b2 - self.x.survey(bar).empty / (stage.d1 * stage.d2)
        return large * (self.decoder.hidden - bar) > _NEGLIGIBLE * self.beyond_top(k)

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
