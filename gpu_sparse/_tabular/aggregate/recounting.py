"""The second pass: exact totals of the keys that a sketch found in the first."""

from typing import NamedTuple, Self

import numpy as np

from ..._base.types import Host
from ..._columns.keys.ragged import Ragged
from ..._core.decode.result import Unresolved
from ..._core.plan import Plan
from ..._sketches import Sketch
from ..rows.convert import Target, values_at
from .collectors import Collector
from .findings import Entry, Findings, Scaling, least_of_top
from .totals import Totals

_UNRESOLVED_BYTES = 2**25  # for keys that a sketch can weigh and cannot spell out
_KEY_OVERHEAD = 100  # bytes that a key takes in the table besides its own


class TooManyKeys(ValueError):
    """The second pass cannot hold all the keys that may be the unresolved ones."""

    def __str__(self) -> str:
        return "too many long keys look heavy"


class Contenders(NamedTuple):
    """What the first pass's table knows for certain."""

    keys: set[bytes]  #: that were let go at some time, and may be among the largest
    ceiling: float  #: on the size of every other key that was ever let go
    counted: Findings  #: about the keys that never were
    sketch: Sketch | None = None  #: of the first two kinds, if it has unresolved keys


class Recounting(Collector):
    """Counts the first pass's keys and its contenders, and ignores the rest.

    An unresolved key is recognised by its length, and by its estimate in the first pass's sketch.
    """

    method = "recounted"

    def __init__(
        self, target: Target, plan: Plan, sides: int, first: Findings, contenders: Contenders
    ) -> None:
        super().__init__(target, plan, sides)
        self._first = first
        self._contenders = contenders
        self._sketch = contenders.sketch
        self._totals = Totals(sides, budget=2**62)
        keys = [*(entry.key for entry in first.entries), *contenders.keys]
        self._totals.admit(Ragged.of_items(keys))
        self._totals.close()
        self._least_by_length = _least_by_length(first.unresolved)
        self._room = 2 * _UNRESOLVED_BYTES

    def _add(self, keys: Ragged, values: Host, side: int) -> None:
        missed = self._totals.add(keys, values, side)
        if missed is None:
            return
        rows = self._may_be_unresolved(keys, missed)
        if not len(rows):
            return
        heavy = keys.take(rows)
        known = len(self._totals)
        self._totals.admit(heavy)
        self._totals.add(heavy, values_at(values, rows, len(keys)), side)
        self._room -= (len(self._totals) - known) * (heavy.longest + _KEY_OVERHEAD)
        if self._room < 0:
            raise TooManyKeys

    def _may_be_unresolved(self, keys: Ragged, missed: Host) -> Host:
        """Those of the `missed` rows that have the length and the weight of an unresolved key."""
        wanted = self._least_by_length
        if self._sketch is None or not wanted:
            return np.zeros(0, np.int64)
        by_length = np.full(max(wanted) + 2, np.inf)  # the last place is for all longer keys
        by_length[list(wanted)] = list(wanted.values())
        least = by_length.take(np.diff(keys.offsets), mode="clip")
        rows = np.flatnonzero(missed & (least < np.inf))
        if not len(rows):
            return rows
        heavy = abs(self._sketch.estimate(keys.take(rows))) >= least[rows]
        return np.asarray(rows[heavy])

    def blank(self) -> Self:
        sides = len(self.masses)
        return type(self)(self.target, self.plan, sides, self._first, self._contenders)

    def merge(self, other: Self) -> None:
        super().merge(other)
        with self._totals.unlimited():
            for block in other._totals.blocks():
                self._totals.merge(block)

    def findings(self, k: int, scaling: Scaling) -> Findings:
        first = self._first
        counted = self._totals.largest(k + 1 + len(first.unresolved), scaling)
        _, ceiling, complete, _ = self._contenders
        if ceiling < least_of_top(counted.entries, k):  # so no key that was not counted belongs
            return counted | Findings([], max(ceiling, complete.smaller), complete.rounded)
        known = {entry.key for entry in first.entries}
        unresolved = list(first.unresolved)
        for entry in sorted(counted.entries, key=lambda entry: -abs(entry.value)):
            if entry.key not in known:
                _remove_match(unresolved, entry)
        unfound = first.unfound
        if unfound is not None and first.unresolved:
            # The first bound had to cover the keys that have now been counted.
            unfound = max([first.noise, *(abs(key.value) + 2 * key.error for key in unresolved)])
        if unfound is not None:
            unfound = min(unfound, ceiling)
        uncounted = Findings(
            entries=[],
            smaller=first.smaller,
            rounded=first.rounded,
            unfound=unfound,
            unresolved=tuple(unresolved),
        )
        return counted | uncounted


def _least_by_length(unresolved: tuple[Unresolved, ...]) -> dict[int, float]:
    """For each length of the largest unresolved keys that fit in memory, their least size."""
    least = {}
    room = _UNRESOLVED_BYTES
    for key in unresolved:
        room -= key.length + _KEY_OVERHEAD
        if room > 0 and abs(key.value) > 2 * key.error:
            least[key.length] = abs(key.value) - key.error
    return least


def _remove_match(unresolved: list[Unresolved], entry: Entry) -> None:
    """Remove the unresolved key that this entry turns out to be, if any."""
    for number, key in enumerate(unresolved):
        close = abs(key.value - entry.value) <= 2 * (key.error + entry.error)
        if close and key.length == len(entry.key):
            del unresolved[number]
            return
