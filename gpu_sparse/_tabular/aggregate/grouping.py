"""--by: exact totals of each key in each group, in one pass and within a budget.

A full table is put on a shelf. At the end all that was put there is dealt into ranges of keys that
each fit the budget, and those are totalled in turn.
"""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from ..._base.types import Host
from ..._columns.keys.ragged import Ragged
from ..._core.plan import Plan
from ..rows.convert import Target, values_at
from .collectors import Collector
from .findings import Findings, Scaling
from .group_lists import group_lists
from .group_order import place_among, sort_key
from .shelves import Shelves, by_label
from .totals import TableBlock, Totals

LEAST_BUDGET = 2**21
_TABLE_SHARE = 0.45  # of the budget; ranking a table takes as much again
_SAMPLES_FOR_A_RANGE = 64
_UNSORTED = -1  # the label of what has not been dealt


class Grouping(Collector):
    """Counts grouped keys. Its findings can be had once."""

    method = "counted"

    def __init__(
        self, target: Target, plan: Plan, sides: int, budget: int, integer_keys: Callable[[], bool]
    ) -> None:
        """`integer_keys` says, once the rows are read, whether ties go by the keys' numbers."""
        super().__init__(target, plan, sides)
        self._budget = int(_TABLE_SHARE * max(budget, LEAST_BUDGET))
        self._integer_keys = integer_keys
        self._totals = Totals(sides, self._budget)
        self._shelves: Shelves[TableBlock] | None = None
        self._samples: list[bytes] = []  # of the shelved keys, evenly by their memory
        self._random = np.random.default_rng(0)

    def _add(self, keys: Ragged, values: Host, side: int) -> None:
        missed = self._totals.add(keys, values, side)
        if missed is None:
            return
        self._shelve_table()
        rows = np.flatnonzero(missed)
        with self._totals.unlimited():
            self._totals.add(keys.take(rows), values_at(values, rows, len(keys)), side)

    def _shelve_table(self) -> None:
        self._shelves = self._shelves or Shelves()
        for block in self._totals.drain():
            self._shelves.add(_UNSORTED, block)
            count = self._random.poisson(_SAMPLES_FOR_A_RANGE * block.memory / self._budget)
            sampled = self._random.integers(len(block.keys), size=count)
            self._samples += map(block.keys.item, sampled.tolist())

    def findings(self, k: int, scaling: Scaling) -> Findings:
        lists = group_lists(self._tables(), k, self._integer_keys(), scaling.least)
        return Findings([], groups=lists)

    def _tables(self) -> Iterator[tuple[list[TableBlock], bool]]:
        """The totals of each range of keys in turn, and whether it is the last."""
        if self._shelves is None:
            yield list(self._totals.drain()), True
            return
        with contextlib.closing(self._shelves) as shelves:
            self._shelve_table()
            edges = sorted(self._samples, key=sort_key)[_SAMPLES_FOR_A_RANGE::_SAMPLES_FOR_A_RANGE]
            self._deal(shelves, Ragged.of_items(edges))
            for label in range(len(edges) + 1):
                with self._totals.unlimited():
                    for block in shelves.read(label):
                        self._totals.merge(block)
                shelves.forget(label)
                yield list(self._totals.drain()), label == len(edges)

    def _deal(self, shelves: Shelves[TableBlock], edges: Ragged) -> None:
        """Move each shelved key to the shelf of its range."""
        for table in _gathered(shelves.read(_UNSORTED), self._budget // 4):
            for label, rows in by_label(place_among(table.keys, edges)):
                shelves.add(label, table.at(rows))
        shelves.forget(_UNSORTED)


def _gathered(blocks: Iterator[TableBlock], memory: int) -> Iterator[TableBlock]:
    """The same keys, in blocks of about this memory."""
    held: list[TableBlock] = []
    for block in blocks:
        held.append(block)
        if sum(each.memory for each in held) >= memory:
            yield TableBlock.joined(held)
            held = []
    if held:
        yield TableBlock.joined(held)
