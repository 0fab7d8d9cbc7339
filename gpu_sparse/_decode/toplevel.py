"""The top-level system (Algorithm 3): identify, estimate, subtract, and say how good the end is."""

import dataclasses
import math

import numpy as np

from .._backends.protocol import Backend
from .._keys import key_codec
from .._matrix import blocks_of
from .._plan import Plan
from .._types import Array, Host
from .identify import Candidates, chance_level, evidence, identify
from .intervals import after_selection, noise_level
from .result import Recovery, Round
from .rows import find_rows
from .weak import Approximation

_MAX_ROUNDS = 64
_TRICKLE = 1.01  # under a dense tail, a round that grows x̂ by less is not progress
_POLISH = 8  # estimates without a search, while they still shrink the residual
_JOINTLY = 2  # widens the intervals of the keys just below the list, which must all hold
_CERTAINTY_BITS = 16  # a listed `compact` key has this much more evidence than log2 n


@dataclasses.dataclass(frozen=True)
class Precision:
    """What floating-point rounding may have done to y."""

    whole: bool = True  #: x is integral and nothing was rounded
    rounding: float = 0.0  #: the most that one addition can have lost
    drift: float = 0.0  #: the share of its value that a key can have lost over all its additions
    least: float = math.inf  #: the smallest update
    floor: float = 0.0  #: sizes up to this are rounding, not keys


def recover(
    backend: Backend, plan: Plan, y: Array, precision: Precision, k: int, shortcuts: bool
) -> Recovery:
    """The k largest entries of x. `y`, float64 or int64, is used up."""
    decoder = _Decoder(Approximation(backend, blocks_of(plan), y, precision.whole), precision)
    if plan.scheme == "paper":
        decoder.run_levels()
    else:
        decoder.run_rounds(k, shortcuts)
    return decoder.result(plan, k)


class _Decoder:
    def __init__(self, x: Approximation, precision: Precision) -> None:
        self.x, self.precision, self.floor = x, precision, precision.floor
        self.cells = x.survey(self.floor)
        self.trace: list[Round] = []

    @property
    def peak(self) -> float:
        return float(self.cells.peaks.max())

    @property
    def explained(self) -> bool:
        return self.peak <= self.floor

    @property
    def sparse(self) -> bool:
        """Whether so many cells are empty that all the rest of x may yet be found."""
        return 20 * self.cells.empty > len(self.cells.peaks) * self.x.blocks[0].stage.b2

    @property
    def hidden(self) -> float:
        """A bound on any entry of x - x̂: it has a cell of about its size or more in every table."""
        first = self.x.blocks[0].stage
        peaks = np.sort(self.cells.peaks[: first.d1 * first.d2])
        return float(peaks[len(peaks) // 2])

    def _identify(self, number: int, shortcuts: bool = False, thorough: bool = True) -> Candidates:
        x = self.x
        where = x.backend, x.blocks[number], x.residual, self.peak, self.floor
        return identify(*where, shortcuts=shortcuts, thorough=thorough)

    def _record(self, found: Candidates) -> None:
        counts = found.nodes, found.clusters, found.list_decoded, len(found.words)
        self.trace.append(Round(*counts, keys=len(self.x.words), residual=self.hidden))

    def run_levels(self) -> None:
        """Algorithm 3 as written: each level once, on its own two matrices."""
        x = self.x
        for number in range(0, len(x.blocks), 2):
            found = Candidates(x.words[:0], 0) if self.explained else self._identify(number)
            if len(found.words):
                amounts = x.estimate(number + 1, found.words)
                count = 2 * x.blocks[number].stage.sparsity
                top = np.argsort(-abs(amounts), kind="stable")[:count]
                noise = np.full(len(amounts), noise_level(x, number + 1))
                index = x.include(found.words[top])
                x.noise[index] = after_selection(abs(amounts), noise, count)[top]
                x.move(index, amounts[top])
                x.drop(abs(x.values) <= self.floor)
                self.cells = x.survey(self.floor)
            self._record(found)

    def run_rounds(self, k: int, shortcuts: bool) -> None:
        """Algorithm 3 on one matrix, which a for-all guarantee lets every round reuse."""
        x = self.x
        stalled, most = False, 0
        while not self.explained and len(self.trace) < _MAX_ROUNDS:
            found = self._identify(0, shortcuts, thorough=stalled or self.sparse)
            before = x.words
            x.include(self._admit(found.words[find_rows(found.words, before) < 0]))
            self._refine()
            new = abs(x.values[find_rows(x.words, before) < 0])
            grew = len(x.words) > most * (1 if self.sparse else _TRICKLE)
            most = max(most, len(x.words))
            if not grew:
                self._polish()
            self._record(found)
            if stalled and not grew:
                break
            stalled = not grew  # polishing may have uncovered more, so look once again
            # No number of rounds will explain a dense tail, so only the top k are worth more.
            bar = self._kth_largest(k)
            fading = bar > new.max(initial=0) and 8 * len(new) < len(before)
            if not self.sparse and (self.hidden < bar or fading):
                break
        if not self.explained:
            self._refine(final=True)
            x.noise[:] = noise_level(x, 0)

    def _kth_largest(self, k: int) -> float:
        sizes = abs(self.x.values)
        return float(np.partition(sizes, -k)[-k]) if 0 < k <= len(sizes) else 0.0

    def _evidence(self, words: Host, values: Host) -> Host:
        """Bits of evidence for keys beyond log2 n, with their values put back in the residual."""
        x = self.x
        estimates = x.backend.estimate(x.blocks[0], x.residual, words, values)
        return evidence(estimates) - x.blocks[0].key_bits

    def _admit(self, words: Host) -> Host:
        """In `compact` any node is a key, so one wrongly decoded is known only by its cells."""
        if self.x.blocks[0].stage.kind != "rest":
            return words
        return words[self._evidence(words, np.zeros(len(words), self.x.values.dtype)) >= 0]

    def _refine(self, final: bool = False) -> None:
        """Estimate all of x̂ afresh on the residual, and drop the keys that do not hold up."""
        x, block = self.x, self.x.blocks[0]
        if not len(x.words):
            return
        x.move(np.arange(len(x.words)), x.estimate(0, x.words))
        unwanted = abs(x.values) <= self.floor
        if block.stage.kind == "rest":
            unwanted |= self._evidence(x.words, x.values) < (_CERTAINTY_BITS if final else 0)
        elif block.stage.kind == "direct":
            allowed = 1 + block.stage.sparsity / 100 if final else 0.0
            unwanted |= abs(x.values) <= chance_level(x.backend, block, x.residual, allowed)
        x.drop(unwanted)
        self.cells = x.survey(self.floor)

    def _polish(self) -> None:
        for _ in range(_POLISH):
            before = self.peak
            if self.explained or not self.sparse:
                return
            self._refine()
            if self.peak > 0.9 * before:
                return

    def result(self, plan: Plan, k: int) -> Recovery:
        x, precision = self.x, self.precision
        keys, valid = key_codec(plan.keys, plan.n).decode(x.words)
        sizes = abs(x.values)
        errors = precision.rounding + precision.drift * sizes
        if not self.explained:
            errors += after_selection(sizes, x.noise, k)
        # Rounding that could have swallowed an update or a key leaves no trace in the residual.
        intact = 4 * precision.rounding <= min([precision.least, *np.sort(sizes)[:1].tolist()])
        exact = bool(self.explained and intact and valid.all())

        order = np.flatnonzero(valid)
        order = order[np.argsort(keys[order], kind="stable")]
        order = order[np.argsort(-sizes[order], kind="stable")]
        listed, rest = order[:k], order[k:]
        unseen = max(self.hidden, self.floor) + precision.rounding
        resolved = len(order) > 0 and sizes[order[0]] > unseen
        return Recovery(
            keys=keys[listed],
            values=x.values[listed],
            errors=errors[listed],
            threshold=float((sizes[rest] + _JOINTLY * errors[rest]).max(initial=unseen)),
            status="exact" if exact else "approximate" if resolved else "unresolved",
            trace=tuple(self.trace),
            plan=plan,
        )
