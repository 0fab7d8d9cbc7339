"""The first pass: exact totals while they fit a budget, and a sketch for the keys beyond it."""

import dataclasses
from collections.abc import Iterable
from typing import Self

import numpy as np

from ..._base.types import Host
from ..._columns.keys.ragged import Ragged
from ..._core.plan import Plan
from ..._sketches import Sketch
from ..rows.convert import Target, values_at
from .collectors import Collector, combined, update
from .findings import UNIT, Entry, Findings, Scaling
from .recounting import Recounting
from .totals import Totals

_SPARE = 4  # candidates for each key to list
_WIDENING = 2  # of a sketch's 95% intervals, so that those of a whole list hold together
_MOST_SUSPECTS = 10_000
_DWARFS = 2.0**36  # a weight this many times the smallest may round others away in a sketch


class Counting(Collector):
    """Counts the keys that come first. Those that find no room go to a `lean` sketch."""

    def __init__(self, target: Target, plan: Plan, device: str, sides: int, budget: int) -> None:
        super().__init__(target, plan, sides)
        self._device = device
        self._budget = budget
        self._totals = Totals(sides, budget)
        self._sketches: list[Sketch] = []  # one for each side, once the table is full
        self._suspects: set[bytes] = set()  # keys to recount, whatever the sketch says of them
        self._key_in_both = False  # whether a key may be in both the table and the sketch
        # For each side, the most rounding that flushed totals have brought into one key.
        self._flushed_rounding = np.zeros(sides)

    @property
    def method(self) -> str:  # type: ignore[override]
        return "sketched" if self._sketches else "counted"

    def _overflow_sketches(self) -> list[Sketch]:
        """The sketches, which are made when first needed."""
        if not self._sketches:
            self._sketches = [Sketch.from_plan(self.plan, self._device) for _ in self.masses]
        return self._sketches

    def _add(self, keys: Ragged, values: Host, side: int) -> None:
        missed = self._totals.add(keys, values, side)
        if missed is None:
            return
        rows = np.flatnonzero(missed)
        values = values_at(values, rows, len(keys))
        keys = keys.take(rows)
        update(self._overflow_sketches()[side], keys, values)
        self._suspect_huge_weights(keys, values, side)

    def _suspect_huge_weights(self, keys: Ragged, values: Host, side: int) -> None:
        """Note the keys whose weights dwarf the others, so that the second pass counts them."""
        room = max(0, _MOST_SUSPECTS - len(self._suspects))
        sizes = abs(values.astype(float))
        least = min(sizes.min(where=sizes > 0, initial=np.inf), self.masses[side].least)
        huge = np.flatnonzero(sizes / _DWARFS > least)[:room]
        self._suspects.update(map(keys.item, huge.tolist()))

    def _flush(self, blocks: Iterable[tuple[Ragged, Host]]) -> None:
        """Add blocks of totals, which share no key, to the sketches."""
        most_rounding = np.zeros(len(self.masses))
        for keys, sums in blocks:
            for side, sketch in enumerate(self._overflow_sketches()):
                rounding = self._flush_side(sketch, keys, sums[:, side])
                most_rounding[side] = max(most_rounding[side], rounding)
        self._flushed_rounding += most_rounding

    def _flush_side(self, sketch: Sketch, keys: Ragged, sums: Host) -> float:
        """Add one side's totals to its sketch, and return the most rounding that one has."""
        high, low, inexact = sums.T
        real = abs(high + low) > inexact * UNIT  # the others have cancelled, but for rounding
        parts = [high, low] if self.target.integral else [high + low]
        for part in parts:
            if part.any():
                sketch.update(keys, part * real)
        if not self.target.integral:  # a float64 sketch rounds whole numbers from 2^53 on
            inexact = inexact + np.where(abs(high) >= 2**53, abs(high), 0)
        return float(2 * UNIT * inexact.max())

    def blank(self) -> Self:
        return type(self)(self.target, self.plan, self._device, len(self.masses), self._budget)

    def merge(self, other: Self) -> None:
        super().merge(other)
        if not (len(self._totals) or self._sketches):
            self._totals = other._totals
            self._sketches = other._sketches
            self._key_in_both = other._key_in_both
        else:
            self._flush(self._merge_table(other._totals))
            if other._sketches:
                self._key_in_both = True
                for ours, theirs in zip(self._overflow_sketches(), other._sketches, strict=True):
                    ours += theirs
        self._flushed_rounding += other._flushed_rounding
        self._suspects |= other._suspects

    def _merge_table(self, other: Totals) -> Iterable[tuple[Ragged, Host]]:
        """Add another table to ours, and yield the blocks of totals that found no room."""
        for keys, sums in other.blocks():
            missed = self._totals.merge(keys, sums)
            if missed is not None:
                yield keys.take(np.flatnonzero(missed)), sums[missed]

    def findings(self, k: int, scaling: Scaling) -> Findings:
        counted = self._totals.largest(k + 1, scaling)
        if self._key_in_both:  # then no count is complete, and only the sketch can weigh a key
            self._suspects |= {entry.key for entry in counted.entries}
            self._flush(self._totals.blocks())
            self._totals = Totals(len(self.masses), budget=0)
            self._key_in_both = False
            counted = Findings([])
        if not self._sketches:
            return counted
        candidates = max(min(_SPARE * k, 2**62), self.plan.k)
        found = combined(self._sketches, scaling.factors).recover(candidates)
        blur = scaling.blur + float(np.dot(self._flushed_rounding, np.abs(scaling.factors)))
        sketched = Findings.of(found, blur, _WIDENING)
        if len(self._sketches) > 1 and found.exact:
            sketched = dataclasses.replace(sketched, entries=self._with_sides(sketched, scaling))
        return counted | sketched

    def _with_sides(self, found: Findings, scaling: Scaling) -> list[Entry]:
        """The entries with their before and after, if each side's sketch explains itself fully."""
        sides = [sketch.recover(2**62) for sketch in self._sketches]
        if not all(side.exact for side in sides):
            return found.entries
        scales = [abs(factor) for factor in scaling.factors]
        error = float(np.dot([side.threshold for side in sides], scales))
        totals = [side.to_dict() for side in sides]
        entries = []
        for entry in found.entries:
            pairs = zip(totals, scales, strict=True)
            both = [side.get(entry.key, 0) * scale for side, scale in pairs]
            entries.append(entry._replace(error=entry.error + error, sides=both))
        return entries

    def second_pass(self, first: Findings, scaling: Scaling) -> Recounting | None:
        if not self._sketches:
            return None
        sketch = combined(self._sketches, scaling.factors) if first.unresolved else None
        return Recounting(self.target, self.plan, len(self.masses), first, self._suspects, sketch)
