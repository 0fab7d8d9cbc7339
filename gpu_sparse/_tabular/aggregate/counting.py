"""Exact totals while they fit a budget, a sketch for the keys beyond it, and the second pass."""

import dataclasses
from typing import Self

import numpy as np

from ..._base.types import Host
from ..._columns.keys.ragged import Ragged
from ..._core.decode.result import Unresolved
from ..._core.plan import Plan
from ..._sketches import Sketch
from ..rows.convert import Target
from ..spec import take
from .collectors import Collector, combined, update
from .findings import UNIT, Entry, Findings, Scaling
from .totals import Totals

_SPARE = 4  # candidates for each key to list
_WIDENING = 2  # of a sketch's 95% intervals, so that those of a whole list hold together
_SUSPECTS = 10_000  # keys to recount only because they had a weight that dwarfs the others
_DWARFS = 2.0**36
_RECOUNT_BYTES = 2**25  # for keys that a sketch can weigh and cannot spell


class Counting(Collector):
    """The keys that come first are counted. Those that find no room go to a `lean` sketch."""

    def __init__(self, target: Target, plan: Plan, device: str, sides: int, budget: int) -> None:
        super().__init__(target, plan, sides)
        self._device, self._budget = device, budget
        self._totals, self._sketches = Totals(sides, budget), list[Sketch]()
        self._suspects: set[bytes] = set()
        self._mixed = False  # whether a key may be in both the table and the sketch
        self._poured = [0.0] * sides  # the most rounding that totals brought into a sketch's key

    @property
    def method(self) -> str:  # type: ignore[override]
        return "sketched" if self._sketches else "counted"

    def _spill(self) -> list[Sketch]:
        if not self._sketches:
            self._sketches = [Sketch.from_plan(self.plan, self._device) for _ in self.masses]
        return self._sketches

    def _add(self, keys: Ragged, values: Host, side: int) -> None:
        if (missed := self._totals.add(keys, values, side)) is None:
            return
        rows = np.flatnonzero(missed)
        keys, values = take(keys, rows), values[rows] if len(values) == len(keys) else values
        update(self._spill()[side], keys, values)
        sizes = abs(values.astype(float))
        least = min(sizes.min(where=sizes > 0, initial=np.inf), self.masses[side].least)
        huge = np.flatnonzero(sizes / _DWARFS > least)[: _SUSPECTS - len(self._suspects)]
        self._suspects.update(
            map(keys.item, huge.tolist()) if len(self._suspects) < _SUSPECTS else ()
        )

    def _pour(self, keys: Ragged, sums: Host) -> list[float]:
        """Add totals to the sketches, and return the most rounding that one has on each side."""
        for sketch, (high, low, mass) in zip(self._spill(), sums.transpose(1, 2, 0), strict=True):
            real = abs(high + low) > mass * UNIT  # the others have cancelled, but for rounding
            for part in (high, low) if self.target.integral else (high + low,):
                if part.any():
                    sketch.update(keys, part * real)
        wide = abs(sums[..., 0]) * (abs(sums[..., 0]) >= 2**53) * (not self.target.integral)
        return list(2 * UNIT * (sums[..., 2] + wide).max(axis=0))

    def _pour_all(self, blocks: list[list[float]]) -> None:
        """Note the rounding of blocks that were poured, and that share no key."""
        self._poured = list(self._poured + np.max(blocks or [[0.0]], axis=0))

    def blank(self) -> Self:
        return type(self)(self.target, self.plan, self._device, len(self.masses), self._budget)

    def merge(self, other: "Counting") -> None:
        super().merge(other)
        if not (len(self._totals) or self._sketches):
            vars(self).update(vars(other) | {"masses": self.masses})
            return
        poured = []
        for keys, sums in other._totals.blocks():
            if (missed := self._totals.merge(keys, sums)) is not None:
                poured.append(self._pour(take(keys, np.flatnonzero(missed)), sums[missed]))
        self._pour_all(poured)
        self._pour_all([other._poured])
        self._suspects |= other._suspects
        if other._sketches:
            self._mixed = True
            for ours, theirs in zip(self._spill(), other._sketches, strict=True):
                ours += theirs

    def findings(self, k: int, scaling: Scaling) -> Findings:
        counted = self._totals.largest(k + 1, scaling)
        if self._mixed:
            self._suspects |= {entry.key for entry in counted.entries}
            self._pour_all([self._pour(*block) for block in self._totals.blocks()])
            self._totals, self._mixed, counted = Totals(len(self.masses), 0), False, Findings([])
        if not self._sketches:
            return counted
        count = max(min(_SPARE * k, 2**62), self.plan.k)
        found = combined(self._sketches, scaling.factors).recover(count)
        blur = scaling.blur + float(np.dot(self._poured, np.abs(scaling.factors)))
        sketched = Findings.of(found, blur, _WIDENING)
        if len(self._sketches) > 1 and found.exact:
            sketched = dataclasses.replace(sketched, entries=self._with_sides(sketched, scaling))
        return counted | sketched

    def _with_sides(self, found: Findings, scaling: Scaling) -> list[Entry]:
        """The entries with their before and after, if each side's sketch explains itself fully."""
        sides = [sketch.recover(2**62) for sketch in self._sketches]
        if not all(side.exact for side in sides):
            return found.entries
        scales = list(map(abs, scaling.factors))
        error = float(np.dot([side.threshold for side in sides], scales))
        totals = list(zip((side.to_dict() for side in sides), scales, strict=True))
        return [
            Entry(key, value, own + error, [side.get(key, 0) * scale for side, scale in totals])
            for key, value, own, _ in found.entries
        ]

    def second_pass(self, first: Findings, scaling: Scaling) -> "Recounting | None":
        if not self._sketches:
            return None
        weigher = combined(self._sketches, scaling.factors) if first.unresolved else None
        return Recounting(self.target, self.plan, len(self.masses), first, self._suspects, weigher)


class Recounting(Collector):
    """Exact totals of the keys that a first pass found.

    Keys that it could weigh but not spell are known by their length and by `weigher`'s estimate.
    """

    method = "recounted"

    def __init__(
        self,
        target: Target,
        plan: Plan,
        sides: int,
        first: Findings,
        suspects: set[bytes],
        weigher: Sketch | None,
    ) -> None:
        super().__init__(target, plan, sides)
        self._first, self._suspects, self._weigher = first, suspects, weigher
        keys = Ragged.of_items([*(entry.key for entry in first.entries), *suspects])
        self._totals = Totals(sides, 2**62)
        self._totals.admit(keys)
        self._totals.close()
        # The largest unspelled keys that there is room for, by their lengths.
        self._bars: dict[int, float] = {}
        room = _RECOUNT_BYTES
        for key in first.unresolved:
            if (room := room - key.length - 100) > 0 and abs(key.value) > 2 * key.error:
                self._bars[key.length] = abs(key.value) - key.error
        self._room = 2 * _RECOUNT_BYTES

    def _add(self, keys: Ragged, values: Host, side: int) -> None:
        missed = self._totals.add(keys, values, side)
        if missed is None or self._weigher is None or not self._bars:
            return
        lengths, bars = np.diff(keys.offsets), np.full(max(self._bars) + 2, np.inf)
        bars[list(self._bars)] = list(self._bars.values())
        bars = bars[np.minimum(lengths, len(bars) - 1)]
        rows = np.flatnonzero(missed & (bars < np.inf))
        rows = (
            rows[abs(self._weigher.estimate(take(keys, rows))) >= bars[rows]] if len(rows) else rows
        )
        if not len(rows):
            return
        before, heavy = len(self._totals), take(keys, rows)
        self._totals.admit(heavy)
        self._totals.add(heavy, values[rows] if len(values) == len(keys) else values, side)
        self._room -= (len(self._totals) - before) * (int(lengths[rows].max()) + 100)
        if self._room < 0:
            raise TooManyKeys

    def blank(self) -> Self:
        found = self._first, self._suspects, self._weigher
        return type(self)(self.target, self.plan, len(self.masses), *found)

    def merge(self, other: "Recounting") -> None:
        super().merge(other)
        for keys, sums in other._totals.blocks():
            self._totals.admit(keys)
            self._totals.merge(keys, sums)

    def findings(self, k: int, scaling: Scaling) -> Findings:
        first, known = self._first, {entry.key for entry in self._first.entries}
        counted = self._totals.largest(k + 1 + len(first.unresolved), scaling)
        unresolved = list(first.unresolved)
        for entry in sorted(counted.entries, key=lambda entry: -abs(entry.value)):
            if entry.key not in known:
                _strike(unresolved, entry)
        unfound = first.unfound
        if unfound is not None and first.unresolved:  # it covered them, and need no longer
            unfound = max([first.noise, *(abs(key.value) + 2 * key.error for key in unresolved)])
        return counted | Findings(
            [], first.smaller, first.rounded, unfound, False, tuple(unresolved)
        )


class TooManyKeys(ValueError):
    """The second pass cannot hold all the keys that may be the unspelled ones."""

    def __str__(self) -> str:
        return "too many long keys look heavy"


def _strike(unresolved: list[Unresolved], entry: Entry) -> None:
    """Remove the unspelled key that this entry turns out to be, if any."""
    for number, key in enumerate(unresolved):
        if key.length == len(entry.key) and abs(key.value - entry.value) <= 2 * (
            key.error + entry.error
        ):
            del unresolved[number]
            return
