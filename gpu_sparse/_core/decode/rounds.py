"""Algorithm 3's loop on one matrix, which a for-all guarantee would let every round reuse."""

import abc
import math

import numpy as np

from ..._base.types import Host
from .approximation import Found
from .decoder import Candidates, Decoder
from .intervals import half_widths
from .rows import find_rows
from .stopping import Effort, Step, StoppingRule

_POLISH = 8  # estimates without a search, while they still shrink the residual


class Loop(abc.ABC):
    """Identify, estimate and subtract, until the `StoppingRule` says to stop."""

    patience, top_only, budget = 1, False, math.inf  #: see `StoppingRule`

    def __init__(self, decoder: Decoder, found: Found) -> None:
        self.decoder, self.found = decoder, found

    @abc.abstractmethod
    def step(self, effort: Effort) -> Step:
        """Identify new keys, and `refine`."""

    @abc.abstractmethod
    def refine(self, final: bool = False) -> None:
        """Estimate all of x̂ afresh on the residual, and drop the keys that do not hold up.

        The `final` test of that is the one for keys that users see.
        """

    @abc.abstractmethod
    def finish(self, k: int) -> None:
        """With y not explained: keep the keys that users may see, and give them their intervals."""

    def run(self, k: int) -> None:
        """Move what can be found of x, or at least of its k largest entries, into x̂."""
        self.iterate(k)
        if not self.decoder.explained:
            self.finish(k)

    def iterate(self, k: int) -> None:
        """Run rounds until the rule says to stop."""
        rule = StoppingRule(self.decoder, self.found, k, self.patience, self.top_only, self.budget)
        effort = rule.first_effort()
        while effort:
            before, step = len(self.found), self.step(effort)
            if not rule.grew(step, before):
                self._polish()
            self.decoder.record(step.counts, self.found)
            effort = rule.effort_after(effort)

    def _polish(self) -> None:
        for _ in range(_POLISH):
            before = self.decoder.peak
            if self.decoder.explained or not self.decoder.sparse:
                return
            self.refine()
            if self.decoder.peak > 0.9 * before:
                return


class Rounds(Loop):
    """The loop with x̂ on the host. A scheme says how to identify."""

    def __init__(self, decoder: Decoder, shortcuts: bool) -> None:
        super().__init__(decoder, decoder.x)
        self.x, self.block, self.shortcuts = decoder.x, decoder.x.blocks[0], shortcuts

    @abc.abstractmethod
    def candidates(self, thorough: bool) -> Candidates:
        """Keys that the residual may hold. `thorough` is set when a longer search is worth it."""

    def hidden_candidates(self) -> Candidates:
        """The last resort, when the residual has room for a large key that `candidates` missed."""
        return self.candidates(thorough=True)

    def admit(self, limbs: Host) -> Host:
        """Those of some new candidates that are worth estimating."""
        return limbs

    def doubtful(self, final: bool) -> Host:
        """Which keys of x̂ do not hold up."""
        return np.zeros(len(self.x), bool)

    def step(self, effort: Effort) -> Step:
        if effort is Effort.LAST_RESORT:
            return self.take(self.hidden_candidates())
        return self.take(self.candidates(effort is Effort.THOROUGH))

    def take(self, found: Candidates) -> Step:
        """Add the candidates to x̂, and refine it."""
        x, before = self.x, self.x.limbs
        x.include(self.admit(found.limbs[find_rows(found.limbs, before) < 0]))
        self.refine()
        new = abs(x.values[find_rows(x.limbs, before) < 0])
        return Step(found.counts, len(new), float(new.max(initial=0)))

    def refine(self, final: bool = False) -> None:
        if len(x := self.x):
            x.move(np.arange(len(x)), x.estimate(x.limbs))
            x.drop((abs(x.values) <= self.decoder.floor) | self.doubtful(final))
            self.decoder.survey()

    def finish(self, k: int) -> None:
        self.refine(final=True)
        self.x.noise[:] = half_widths(self.x)
