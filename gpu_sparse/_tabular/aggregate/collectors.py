"""What `top` and `diff` add their rows to, and get their findings from."""

import abc
import time
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from ..._base.types import Column, Host
from ..._columns.keys.ragged import Ragged
from ..._core.decode import Recovery
from ..._core.plan import Plan
from ..._sketches import Sketch, TopK, Window
from ..._sketches.difference import largest_changes
from ..rows.convert import Target, Weighted
from .findings import Findings, Mass, Scaling

_PANES = 12


class Sink(abc.ABC):
    """Takes rows for each side: one in `top`, and two in `diff`."""

    target: Target

    @abc.abstractmethod
    def add(self, updates: Weighted, side: int) -> None:
        """Take a batch of rows."""

    def blank(self) -> Self:
        """An empty one like it, for a worker or a file."""
        raise NotImplementedError

    def merge(self, other: Self) -> None:
        """Take what a `blank` has been given."""
        raise NotImplementedError


class Collector(Sink):
    """A sink that totals the weights by key."""

    method = ""  #: see `Answer`

    def __init__(self, target: Target, plan: Plan, sides: int) -> None:
        self.target, self.plan, self.masses = target, plan, [Mass() for _ in range(sides)]

    def add(self, updates: Weighted, side: int) -> None:
        for values in updates.values:
            self._add(updates.keys, values, side)
            self.masses[side].add(values, len(updates.keys))

    @abc.abstractmethod
    def _add(self, keys: Column, values: Host, side: int) -> None: ...

    def merge(self, other: Self) -> None:
        for ours, theirs in zip(self.masses, other.masses, strict=True):
            ours.include(theirs)

    @abc.abstractmethod
    def findings(self, k: int, scaling: Scaling) -> Findings:
        """What is known of the k largest scaled totals."""

    def second_pass(self, first: Findings, scaling: Scaling) -> "Collector | None":
        """What to give the same rows to, if reading them again would improve its findings."""
        return None


def update(sketch: Sketch | TopK | Window[Sketch], keys: Column, values: Host) -> None:
    """Add a value for each key, or one for all."""
    sketch.update(keys, values if len(values) == len(keys) else values[0])


def combined(sketches: Sequence[Sketch], factors: Sequence[float]) -> Sketch:
    """Σ factor · sketch, where only the last factor is positive."""
    total = sketches[-1] if factors[-1] == 1 else sketches[-1] * factors[-1]
    for sketch, factor in zip(sketches[:-1], factors, strict=False):
        total = total - (sketch if factor == -1 else sketch * -factor)
    return total


class Sketching(Collector):
    """A `Sketch` or a `TopK` for each side, like the `template`."""

    def __init__(self, target: Target, template: Sketch | TopK, sides: int) -> None:
        """The template must be empty, and becomes the first side."""
        super().__init__(target, template.plan, sides)
        self.sketches: list[Any] = [template, *(template.empty_like() for _ in range(sides - 1))]

    def _add(self, keys: Column, values: Host, side: int) -> None:
        update(self.sketches[side], keys, values)

    def blank(self) -> Self:
        return type(self)(self.target, self.sketches[0].empty_like(), len(self.sketches))

    def merge(self, other: Self) -> None:
        super().merge(other)
        for ours, theirs in zip(self.sketches, other.sketches, strict=True):
            ours += theirs

    def findings(self, k: int, scaling: Scaling) -> Findings:
        sizes = map(abs, scaling.factors)
        sides = [s if size == 1 else s * size for s, size in zip(self.sketches, sizes, strict=True)]
        found = largest_changes(sides[0], sides[1], k) if len(sides) > 1 else sides[0].recover(k)
        if found.ceiling is not None:
            both = _certain_sides(sides, found) if len(sides) > 1 else None
            return Findings([], result=found, sides=both)
        return Findings.of(found, scaling.blur)


def _certain_sides(sides: Sequence[TopK], found: Recovery) -> list[Sequence[float] | None]:
    """Each listed key's total on both sides, if its bounds leave no doubt of those."""
    if not len(found):
        return []
    lower, upper = np.array([side.bounds(found.keys.tolist()) for side in sides]).swapaxes(0, 1)
    pairs = zip(lower.T.tolist(), upper.T.tolist(), strict=True)
    return [least if least == most else None for least, most in pairs]


class Recent(Collector):
    """A window of sketches, whose panes follow the clock."""

    method = "sketched"

    def __init__(self, target: Target, plan: Plan, device: str, seconds: float) -> None:
        super().__init__(target, plan, 1)
        self._window, self._pane = Window(Sketch.from_plan(plan, device), _PANES), seconds / _PANES
        self._start, self._advanced = time.monotonic(), 0
        self._rows = [0]  # in each pane
        self.expired = 0  #: rows that the window has left behind

    def _catch_up(self) -> None:
        due = int((time.monotonic() - self._start) / self._pane)
        for _ in range(min(due - self._advanced, _PANES)):
            self._window.advance()
            self.expired += sum(self._rows[: 1 - _PANES])
            self._rows = [*self._rows[1 - _PANES :], 0]
        self._advanced = due

    def add(self, updates: Weighted, side: int) -> None:
        self._catch_up()
        super().add(updates, side)
        self._rows[-1] += len(updates.keys)

    def _add(self, keys: Ragged, values: Host, side: int) -> None:
        update(self._window, keys, values)

    def findings(self, k: int, scaling: Scaling) -> Findings:
        self._catch_up()
        return Findings.of(self._window.recover(k), 0)
