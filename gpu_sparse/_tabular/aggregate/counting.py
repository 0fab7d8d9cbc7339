"""The first pass: exact totals while they fit a budget, and a sketch for those that it lets go."""

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator
from typing import Self

import numpy as np

from ..._base.types import Host
from ..._columns.keys.ragged import Ragged
from ..._core.plan import Plan
from ..._sketches import Sketch
from ..rows.convert import Target, values_at
from .collectors import Collector, combined
from .findings import UNIT, Entry, Findings, Scaling, least_of_top
from .recounting import Contenders, Recounting
from .totals import TableBlock, Totals

_SPARE = 4  # candidates for each key to list
_MORE_CONTENDERS = 4096  # for the second pass, besides those
_WIDENING = 2  # of a sketch's 95% intervals, so that those of a whole list hold together


class _Overflow:
    """A `lean` sketch for each side, which takes totals from the table."""

    def __init__(self, sketches: list[Sketch], rounding: Host) -> None:
        self.sketches = sketches
        self.rounding = rounding  #: for each side, the most that totals have brought into one key

    def copy(self) -> "_Overflow":
        """An independent copy."""
        return _Overflow([sketch.copy() for sketch in self.sketches], self.rounding.copy())

    def include(self, other: "_Overflow") -> None:
        """Add another's sketches."""
        for ours, theirs in zip(self.sketches, other.sketches, strict=True):
            ours += theirs
        self.rounding += other.rounding

    def flush(self, blocks: Iterable[TableBlock]) -> None:
        """Add blocks of totals, which share no key."""
        most_rounding = np.zeros(len(self.sketches))
        for keys, sums, _ in blocks:
            for side, sketch in enumerate(self.sketches):
                rounding = _flush_side(sketch, keys, sums[:, side])
                most_rounding[side] = max(most_rounding[side], rounding)
        self.rounding += most_rounding


def _flush_side(sketch: Sketch, keys: Ragged, sums: Host) -> float:
    """Add one side's totals to its sketch, and return the most rounding that one has."""
    high, low, inexact = sums.T
    integral = sketch.plan.dtype == "int64"
    real = abs(high + low) > inexact * UNIT  # the others have cancelled, but for rounding
    for part in [high, low] if integral else [high + low]:
        if part.any():
            sketch.update(keys, part * real)
    if not integral:  # a float64 sketch rounds whole numbers from 2^53 on
        inexact = inexact + np.where(abs(high) >= 2**53, abs(high), 0)
    return float(2 * UNIT * inexact.max(initial=0))


class Counting(Collector):
    """Counts every key. When its table is full, the lighter half goes to a sketch."""

    def __init__(self, target: Target, plan: Plan, device: str, sides: int, budget: int) -> None:
        super().__init__(target, plan, sides)
        self._device = device
        self._budget = budget
        self._totals = Totals(sides, budget)
        self._overflow: _Overflow | None = None  # until the first prune
        self._contenders: Contenders | None = None  # of the latest findings

    @property
    def method(self) -> str:  # type: ignore[override]
        return "sketched" if self._overflow else "counted"

    def _sketches(self) -> _Overflow:
        if not self._overflow:
            sketches = [Sketch.from_plan(self.plan, self._device) for _ in self.masses]
            self._overflow = _Overflow(sketches, np.zeros(len(sketches)))
        return self._overflow

    @contextlib.contextmanager
    def _room_for_a_batch(self) -> Iterator[None]:
        """Prune, and take any key. A table that is small beside the batch is then pruned again."""
        self._sketches().flush(self._totals.prune())
        with self._totals.unlimited():
            yield
        if self._totals.over_budget:
            self._sketches().flush(self._totals.prune())

    def _add(self, keys: Ragged, values: Host, side: int) -> None:
        missed = self._totals.add(keys, values, side)
        if missed is not None:
            rows = np.flatnonzero(missed)
            with self._room_for_a_batch():
                self._totals.add(keys.take(rows), values_at(values, rows, len(keys)), side)

    def blank(self) -> Self:
        return type(self)(self.target, self.plan, self._device, len(self.masses), self._budget)

    def merge(self, other: Self) -> None:
        super().merge(other)
        if not (len(self._totals) or self._overflow):
            self._totals = other._totals
            self._overflow = other._overflow
            return
        for block in other._totals.blocks():
            missed = self._totals.merge(block)
            if missed is not None:
                with self._room_for_a_batch():
                    self._totals.merge(block.take(missed))
        if other._overflow:
            self._totals.add_slack_of(other._totals)
            self._sketches().include(other._overflow)

    def findings(self, k: int, scaling: Scaling) -> Findings:
        """Keys that were never let go are counted. Their bounds, or the sketch, give the others."""
        counted = self._totals.largest(k + 1, scaling)
        if not self._overflow:
            return counted
        partial, ceiling = self._totals.largest_partial(_SPARE * k + _MORE_CONTENDERS, scaling)
        self._contenders = Contenders({entry.key for entry in partial}, ceiling, counted)
        all_others = max([ceiling, *(entry.reach for entry in partial)])
        if all_others < least_of_top(counted.entries, k) or not all_others:
            return counted | Findings([], smaller=all_others)

        whole = self._overflow.copy()
        whole.flush(self._totals.partial_blocks())
        sketch = combined(whole.sketches, scaling.factors)
        found = sketch.recover(max(min(_SPARE * k, 2**62), self.plan.k))
        if found.unresolved:
            self._contenders = self._contenders._replace(sketch=sketch)
        blur = scaling.blur + float(np.dot(whole.rounding, np.abs(scaling.factors)))
        sketched = Findings.of(found, blur, _WIDENING)
        if not found.exact:
            return counted | _within_bounds(sketched, partial, ceiling)
        if len(whole.sketches) > 1:
            entries = _with_sides(sketched.entries, whole.sketches, scaling)
            sketched = dataclasses.replace(sketched, entries=entries)
        return counted | sketched

    def second_pass(self, first: Findings, scaling: Scaling) -> Recounting | None:
        if not self._contenders:
            return None
        return Recounting(self.target, self.plan, len(self.masses), first, self._contenders)


def _within_bounds(sketched: Findings, partial: list[Entry], ceiling: float) -> Findings:
    """A sketch's findings, improved by the table's certain bounds wherever those are narrower."""
    by_key = {entry.key: entry for entry in sketched.entries}
    for entry in partial:
        known = by_key.get(entry.key)
        if entry.error < (known.error if known else abs(entry.value)):
            by_key[entry.key] = entry
        elif not known:
            ceiling = max(ceiling, entry.reach)
    assert sketched.unfound is not None
    return dataclasses.replace(
        sketched, entries=list(by_key.values()), unfound=min(sketched.unfound, ceiling)
    )


def _with_sides(entries: list[Entry], sketches: list[Sketch], scaling: Scaling) -> list[Entry]:
    """The entries with their before and after, if each side's sketch explains itself fully."""
    sides = [sketch.recover(2**62) for sketch in sketches]
    if not all(side.exact for side in sides):
        return entries
    scales = [abs(factor) for factor in scaling.factors]
    error = float(np.dot([side.threshold for side in sides], scales))
    totals = [side.to_dict() for side in sides]
    sided = []
    for entry in entries:
        both = [side.get(entry.key, 0) * scale for side, scale in zip(totals, scales, strict=True)]
        sided.append(entry._replace(error=entry.error + error, sides=both))
    return sided
