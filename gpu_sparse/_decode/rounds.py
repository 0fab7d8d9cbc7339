"""Peeling: Algorithm 3 on one matrix, which a for-all guarantee lets every round reuse."""

import abc

import numpy as np

from .._matrix import WholeKeyNodes
from .._support.types import Host
from .decoder import Decoder
from .graph import Nodes
from .identify import Candidates, evidence
from .intervals import noise_level
from .rows import distinct_rows, find_rows

_MAX_ROUNDS = 64
_TRICKLE = 1.01  # under a dense tail, a round that grows x̂ by less is not progress
_POLISH = 8  # estimates without a search, while they still shrink the residual
_CERTAINTY_BITS = 16  # a listed key that one node gave has this much more evidence than log2 n


class Rounds(abc.ABC):
    """Identify, estimate and subtract, until that finds no more. A scheme says how to identify."""

    def __init__(self, decoder: Decoder, shortcuts: bool) -> None:
        self.decoder, self.shortcuts = decoder, shortcuts
        self.x, self.block = decoder.x, decoder.x.blocks[0]

    @abc.abstractmethod
    def candidates(self, thorough: bool) -> Candidates:
        """Keys that the residual may hold. `thorough` is set when a longer search is worth it."""

    def admit(self, words: Host) -> Host:
        """Those of some new candidates that are worth estimating."""
        return words

    def doubtful(self, final: bool) -> Host:
        """Which keys of x̂ do not hold up. The `final` test is the one that users see."""
        return np.zeros(len(self.x.words), bool)

    def run(self, k: int) -> None:
        """Go on until y is explained or, under a dense tail, the top k is settled."""
        x, decoder = self.x, self.decoder
        stalled, most = False, 0
        while not decoder.explained and len(decoder.trace) < _MAX_ROUNDS:
            found = self.candidates(thorough=stalled or decoder.sparse)
            before = x.words
            x.include(self.admit(found.words[find_rows(found.words, before) < 0]))
            self._refine()
            new = abs(x.values[find_rows(x.words, before) < 0])
            grew = len(x.words) > most * (1 if decoder.sparse else _TRICKLE)
            most = max(most, len(x.words))
            if not grew:
                self._polish()
            decoder.record(found)
            if stalled and not grew:
                break
            stalled = not grew  # polishing may have uncovered more, so look once again
            # No number of rounds will explain a dense tail, so only the top k are worth more.
            bar = x.kth_largest(k)
            fading = bar > new.max(initial=0) and 8 * len(new) < len(before)
            if not decoder.sparse and (decoder.hidden < bar or fading):
                break
        if not decoder.explained:
            self._refine(final=True)
            x.noise[:] = noise_level(x, 0)

    def _refine(self, final: bool = False) -> None:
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
            self._refine()
            if self.decoder.peak > 0.9 * before:
                return


class WholeKeyRounds(Rounds):
    """Where any node is a key, so that one wrongly decoded is known only by its cells."""

    def candidates(self, thorough: bool) -> Candidates:
        # These run at a high load, where many light buckets get a heavy median by chance.
        count = self.block.stage.b2 * (4 if thorough else 2)
        return self.keys_of(self.decoder.nodes(self.block, count))

    def keys_of(self, nodes: Nodes) -> Candidates:
        """The distinct keys that these nodes spell."""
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
        return evidence(estimates) - self.block.key_bits
