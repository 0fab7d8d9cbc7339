"""--by: exact totals of each key in each group, in one pass and within a budget.

A full table is put on a shelf. At the end all that was put there is dealt into ranges of keys that
each fit the budget, and those are totalled in turn.
"""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from ..._base.threads import one_ahead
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
_TABLE_SHARE = 0.85  # of the budget; the rest is for putting it in order
_RANKED_ROWS = 2**15  # at a time
_SAMPLES_FOR_A_RANGE = 64
_RANGE_SHARE = 0.7  # of the table's budget, since the samples give a range's size only roughly
_DEALT_BYTES = 2**23  # at a time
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
            ranges = block.memory / (_RANGE_SHARE * self._budget)
            count = self._random.poisson(_SAMPLES_FOR_A_RANGE * ranges)
            sampled = self._random.integers(len(block.keys), size=count)
            self._samples += map(block.keys.item, sampled.tolist())

    def findings(self, k: int, scaling: Scaling) -> Findings:
        lists = group_lists(self._in_order(), k, self._integer_keys(), scaling.least)
        return Findings([], groups=one_ahead(lists))

    def _in_order(self) -> Iterator[TableBlock]:
        """All the totals, in the order of their groups."""
        if self._shelves is None:
            yield from self._totals.drain_by_group(_RANKED_ROWS)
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
                yield from self._totals.drain_by_group(_RANKED_ROWS)

    def _deal(self, shelves: Shelves[TableBlock], edges: Ragged) -> None:
        """Move each shelved key to the shelf of its range."""
        for table in _gathered(shelves.read(_UNSORTED), min(self._budget // 4, _DEALT_BYTES)):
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
