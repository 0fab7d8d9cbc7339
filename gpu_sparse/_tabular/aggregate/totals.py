"""Exact totals by key, within a budget. The table is `cuda_kernels/cpu/tabular/totals.cpp`.

A key has a sum for each *side*: one in `top`, and two in `diff`. A sum is three floats. The first
two add up to the total, to over 100 bits, and the third is the mass of the terms that may have been
rounded when they were read.

A full table can be *pruned*, as a `TopK`'s ledger is: it lets its lighter half go. A key that comes
after that may have been let go before, so it has a *slack*: a certain bound on what its sums lack.
That is the same for all keys of one *epoch*, the time between two prunes.
"""

import contextlib
import operator
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ..._base import extension
from ..._base.types import Host
from ..._columns.keys.ragged import Ragged
from .findings import UNIT, Entry, Findings, Scaling
from .table import OVERFLOW, PythonTable

_TIES = 1000  # keys beyond those asked for, among which equal totals are ordered by key
_LAST_EPOCH = 2**16 - 1
_NO_EPOCHS = np.zeros(0, np.uint16)
_NO_LIMIT = 2**62
_SAMPLED_BLOCKS = 16  # that show where to cut the table in two
_SLOT_BYTES = 20  # with a record's epoch and length
_RECORD_BYTES = 40  # besides the key, to weigh long keys against short ones


class TableBlock(NamedTuple):
    """A few thousand keys of a table."""

    keys: Ragged
    sums: Host  #: (count, sides, 3)
    epochs: Host

    def take(self, mask: Host) -> "TableBlock":
        """The keys where `mask` is true."""
        return self.at(np.flatnonzero(mask))

    def at(self, rows: Host) -> "TableBlock":
        """The keys with these numbers."""
        return TableBlock(self.keys.take(rows), self.sums.take(rows, axis=0), self.epochs[rows])

    @classmethod
    def joined(cls, blocks: Sequence["TableBlock"]) -> "TableBlock":
        """Several as one."""
        keys, sums, epochs = zip(*blocks, strict=True)
        return cls(Ragged.joined(keys), np.concatenate(sums), np.concatenate(epochs))

    @property
    def memory(self) -> int:
        """About the bytes that its keys take in a table."""
        return self.keys.data.nbytes + self.sums.nbytes + _SLOT_BYTES * len(self.keys)


class Totals:
    """A table from keys, as bytes, to their sums. Once a key finds no room, it takes no new one."""

    def __init__(self, sides: int, budget: int) -> None:
        self.sides = sides
        self._budget = budget
        self._table = self._new_table()
        self._slacks = [0.0]  # by epoch; the last also bounds every key that is not in the table
        self._merged_slack = 0.0  # which all keys have besides, from tables that were merged in

    def _new_table(self) -> PythonTable:
        kind = extension.native.Totals if extension.native else PythonTable
        table: PythonTable = kind(self.sides, self._budget)
        return table

    def __len__(self) -> int:
        return len(self._table)

    def __reduce__(self) -> tuple[object, ...]:
        state = list(self.blocks()), self._table.open, self._slacks, self._merged_slack
        return Totals, (self.sides, self._budget), state

    def __setstate__(self, state: tuple[list[TableBlock], bool, list[float], float]) -> None:
        blocks, is_open, self._slacks, self._merged_slack = state
        with self.unlimited():
            for block in blocks:
                self._merge(block, block.epochs)
        self._table.open = is_open
        self._table.epoch = len(self._slacks) - 1

    @property
    def over_budget(self) -> bool:
        """Whether it holds more than it should, after `unlimited`."""
        return bool(len(self)) and self._table.memory() > self._budget

    @property
    def ceiling(self) -> float:
        """A bound on the sizes of the sums of any key that it lacks, all sides together."""
        return self._slacks[-1] + self._merged_slack

    def close(self) -> None:
        """Take no new key."""
        self._table.open = False

    @contextlib.contextmanager
    def unlimited(self) -> Iterator[None]:
        """Take every new key for a while, even if it is closed or full."""
        table, was_open = self._table, self._table.open
        table.open = True
        table.budget = _NO_LIMIT
        try:
            yield
        finally:
            table.open = was_open
            table.budget = self._budget

    def admit(self, keys: Ragged) -> None:
        """Take these keys, even if it is closed."""
        with self.unlimited():
            self.add(keys, np.zeros(1, np.int64), 0)

    def add(self, keys: Ragged, values: Host, side: int) -> Host | None:
        """Add the rows that it can. If there are others, returns a mask of them."""
        missed = np.empty(len(keys), bool)
        return missed if self._table.add(keys.offsets, keys.data, values, side, missed) else None

    def merge(self, block: TableBlock) -> Host | None:
        """The same for one of another table's `blocks`. Call `add_slack_of` for that table too."""
        return self._merge(block, _NO_EPOCHS)

    def _merge(self, block: TableBlock, epochs: Host) -> Host | None:
        keys, missed = block.keys, np.empty(len(block.keys), bool)
        misses = self._table.merge(keys.offsets, keys.data, block.sums, epochs, missed)
        return missed if misses else None

    def add_slack_of(self, other: "Totals") -> None:
        """Allow for what another table has let go."""
        self._merged_slack = (self._merged_slack + other.ceiling) * (1 + UNIT)

    def blocks(self) -> Iterator[TableBlock]:
        """All the keys, a few thousand at a time."""
        return (self._read(self._table, number) for number in range(self._table.blocks()))

    def drain(self) -> Iterator[TableBlock]:
        """Become empty, and give all the keys. Each block's memory is freed as it is given."""
        old, self._table = self._table, self._new_table()
        for number in range(old.blocks()):
            block = self._read(old, number)
            old.release(number)
            yield block

    def drain_by_group(self, rows: int) -> Iterator[TableBlock]:
        """Become empty, and give grouped keys in the order of their groups, so many at a time."""
        old, self._table = self._table, self._new_table()
        old.order_by_group()
        for first in range(0, len(old), rows):
            yield self._block_of(*old.read_ordered(first, min(first + rows, len(old))))

    def _read(self, table: PythonTable, number: int) -> TableBlock:
        return self._block_of(*table.read(number))

    def _block_of(self, keys: bytes, lengths: bytes, sums: bytes, epochs: bytes) -> TableBlock:
        totals = np.frombuffer(sums).reshape(-1, self.sides, 3)
        if not np.isfinite(totals).all():
            raise OverflowError(OVERFLOW)
        strings = Ragged.of(keys, np.frombuffer(lengths, "<u2").astype(np.int64))
        return TableBlock(strings, totals, np.frombuffer(epochs, "<u2"))

    def _slack_of(self, block: TableBlock) -> Host:
        return np.asarray(np.take(self._slacks, block.epochs) + self._merged_slack)

    def _reach(self, block: TableBlock) -> Host:
        """A bound on the sizes of each key's sums, with what this table let go of them."""
        reach = np.take(self._slacks, block.epochs)
        for side in range(self.sides):
            high, low, mass = block.sums[:, side].T
            reach += abs(high) + abs(low) + UNIT * mass
        return np.asarray(reach * (1 + 4 * self.sides * UNIT))

    def prune(self) -> Iterator[TableBlock]:
        """Let the lighter keys go, which take at least half the memory, and yield them."""
        old, cut = self._table, self._cut()
        self._table = self._new_table()
        ceiling = self._slacks[-1]
        with self.unlimited():
            for number in range(old.blocks()):
                block = self._read(old, number)
                old.release(number)
                reach = self._reach(block)
                stays = reach > cut
                ceiling = max(ceiling, float(reach.max(where=~stays, initial=0)))
                kept = block.take(stays)
                self._merge(kept, kept.epochs)
                yield block.take(~stays)
        self._slacks = [*self._slacks[:_LAST_EPOCH], ceiling]
        self._table.epoch = len(self._slacks) - 1

    def _cut(self) -> float:
        """The reach that keys with half the table's memory pass, as a sample shows it."""
        count = self._table.blocks()
        numbers = range(0, count, max(1, count // _SAMPLED_BLOCKS))
        if not numbers:
            return 0.0
        reaches, sizes = [], []
        for block in (self._read(self._table, number) for number in numbers):
            reaches.append(self._reach(block))
            sizes.append(np.diff(block.keys.offsets) + _RECORD_BYTES * self.sides)
        reach = np.concatenate(reaches)
        order = np.argsort(-reach)
        memory = np.concatenate(sizes)[order].cumsum()
        room = min(0.5, self._budget / 2 / self._table.memory()) * memory[-1]
        return float(reach[order[np.searchsorted(memory, room, side="right")]])

    def partial_blocks(self) -> Iterator[TableBlock]:
        """The keys that have a slack."""
        return (block.take(self._slack_of(block) > 0) for block in self.blocks())

    def largest_partial(self, count: int, scaling: Scaling) -> tuple[list[Entry], float]:
        """The keys with a slack that may be largest, each with an error that is certain.

        Also gives a certain bound on all other keys, but for those that `largest` looks at.
        """
        factors = np.array(scaling.factors, float)
        widest = float(abs(factors).max()) * (1 + max(scaling.slacks)) * (1 + 4 * UNIT)
        ceiling = self.ceiling * widest
        kept: list[Entry] = []
        for block in self.blocks():
            slack = self._slack_of(block)
            high, low, mass = (block.sums[..., part] * factors for part in range(3))
            values = high.sum(axis=1) + low.sum(axis=1)
            rounding = UNIT * (abs(mass) + 2 * abs(high)) + abs(high) * scaling.slacks
            errors = rounding.sum(axis=1) + slack * widest
            reach = np.where(slack > 0, abs(values) + errors, 0)
            rows = np.flatnonzero(reach > ceiling)
            rows = rows[np.argsort(-reach[rows], kind="stable")[: count + 1]]
            keys = map(block.keys.item, rows.tolist())
            kept += map(Entry, keys, values[rows].tolist(), errors[rows].tolist())
            if len(kept) > count:
                kept.sort(key=lambda entry: -entry.reach)
                ceiling = max(ceiling, kept[count].reach)
                del kept[count:]
        return kept, ceiling

    def largest(self, count: int, scaling: Scaling) -> Findings:
        """The `count` largest scaled totals that have no slack, and any that may tie with them."""
        weights = np.array(scaling.factors, float)
        kept: list[tuple[float, float, bytes, list[list[float]]]] = []
        leaders = np.zeros(0)  # the largest sizes so far
        rounded = smaller = 0.0
        most = count + _TIES
        for block in self.blocks():
            keys, sums, _ = block.take(self._slack_of(block) == 0) if self.ceiling else block
            # The terms cancel in pairs first, and only then are the pairs added.
            high, low, mass = (sums[..., part] * weights for part in range(3))
            sizes = abs(high.sum(axis=1) + low.sum(axis=1))
            # Whole weights are exact, but not once their total is rounded with a fraction in it.
            whole = np.maximum(abs(high) - abs(mass), 0) * mass.any(axis=1, keepdims=True)
            errors = (UNIT * (abs(mass) + whole) + abs(high) * scaling.slacks).sum(axis=1)
            real, reach = sizes > errors, sizes + errors
            rounded = max(rounded, reach[~real].max(initial=0))
            leaders = np.concatenate([leaders, sizes[real & (sizes > _bar(leaders, count))]])
            leaders = (
                np.partition(leaders, max(0, len(leaders) - count))[-count:]
                if len(leaders)
                else leaders
            )
            rows = np.flatnonzero(real & (reach >= _bar(leaders, count)))
            rows = rows[np.argsort(-reach[rows], kind="stable")[:most]]
            rows = rows[reach[rows] > kept[most - 1][0]] if len(kept) >= most else rows
            real[rows] = False
            kept += zip(
                reach[rows].tolist(),
                errors[rows].tolist(),
                map(keys.item, rows.tolist()),
                sums[rows].tolist(),
                strict=True,
            )
            if len(kept) >= most and len(rows):
                kept.sort(key=lambda entry: -entry[0])
            smaller = max([smaller, reach[real].max(initial=0), *(e[0] for e in kept[most:])])
            del kept[most:]
        bar = _bar(leaders, count)
        entries = [_entry(key, s, e, scaling.factors) for reach, e, key, s in kept if reach >= bar]
        return Findings(
            entries, float(max([smaller, *(e[0] for e in kept if e[0] < bar)])), float(rounded)
        )


def _bar(leaders: Host, count: int) -> float:
    return float(leaders.min()) if len(leaders) == count else 0.0


def _entry(key: bytes, sums: list[list[float]], error: float, factors: Sequence[float]) -> Entry:
    if not error:  # all whole, and the factors are ±1
        wholes = [int(high) + int(low) for high, low, _ in sums]
        return Entry(key, sum(map(operator.mul, map(int, factors), wholes)), 0, wholes)
    pairs = zip(factors, sums, strict=True)
    totals = [Fraction(f) * (Fraction(high) + Fraction(low)) for f, (high, low, _) in pairs]
    sides = [
        _shortest(float(t) if f > 0 else -float(t), error)
        for t, f in zip(totals, factors, strict=True)
    ]
    # Doubling the error buys 0.3 for 0.1 + 0.2.
    return Entry(key, _shortest(float(sum(totals)), error), 2 * float(error), sides)


def _shortest(number: float, slack: float) -> float:
    """The number of 15 digits that is within `slack`, if there is one."""
    short = float(f"{number:.15g}")
    return short if abs(short - number) <= slack else number
