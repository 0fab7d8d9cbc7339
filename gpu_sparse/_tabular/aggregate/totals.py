"""Exact totals by key, within a budget. The table is `cuda_kernels/cpu/tabular/totals.cpp`.

A key has a sum for each *side*: one in `top`, and two in `diff`. A sum is three floats. The first
two add up to the total, to over 100 bits, and the third is the mass of the terms that may have been
rounded when they were read.
"""

import itertools
import operator
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from ..._base import extension
from ..._base.types import Host
from ..._columns.keys.ragged import Ragged
from .findings import UNIT, Entry, Findings, Scaling

_OVERFLOW = "a total would overflow float64; scale the weights down"
_TIES = 1000  # keys beyond those asked for, among which equal totals are ordered by key


class Totals:
    """A table from keys, as bytes, to their sums. Once a key finds no room, it takes no new one."""

    def __init__(self, sides: int, budget: int) -> None:
        self.sides, self._budget = sides, budget
        self._table: Any = (extension.native.Totals if extension.native else _Table)(sides, budget)

    def __len__(self) -> int:
        return len(self._table)

    def __reduce__(self) -> tuple[object, ...]:
        return Totals, (self.sides, self._budget), (list(self.blocks()), self._table.open)

    def __setstate__(self, state: tuple[list[tuple[Ragged, Host]], bool]) -> None:
        for block in state[0]:
            self.merge(*block)
        self._table.open = state[1]

    def close(self) -> None:
        """Take no new key."""
        self._table.open = False

    def admit(self, keys: Ragged) -> bool:
        """Take these keys even if it is closed, and say whether there was room."""
        was, self._table.open = self._table.open, True
        missed, self._table.open = self.add(keys, np.zeros(1, np.int64), 0), was
        return missed is None

    def add(self, keys: Ragged, values: Host, side: int) -> Host | None:
        """Add the rows that it can. If there are others, returns a mask of them."""
        missed = np.empty(len(keys), bool)
        return missed if self._table.add(keys.offsets, keys.data, values, side, missed) else None

    def merge(self, keys: Ragged, sums: Host) -> Host | None:
        """The same for one of another table's `blocks`."""
        missed = np.empty(len(keys), bool)
        return missed if self._table.merge(keys.offsets, keys.data, sums, missed) else None

    def blocks(self) -> Iterator[tuple[Ragged, Host]]:
        """All the keys with their (count, sides, 3) sums, a few thousand at a time."""
        for keys, lengths, sums in map(self._table.read, range(self._table.blocks())):
            totals = np.frombuffer(sums).reshape(-1, self.sides, 3)
            if not np.isfinite(totals).all():
                raise OverflowError(_OVERFLOW)
            yield Ragged.of(keys, np.frombuffer(lengths, "<u2").astype(np.int64)), totals

    def largest(self, count: int, scaling: Scaling) -> Findings:
        """The `count` largest scaled totals, and those that could tie with them, in no order."""
        weights, kept = (
            np.array(scaling.factors, float),
            list[tuple[float, float, bytes, list[list[float]]]](),
        )
        leaders, rounded, smaller, most = np.zeros(0), 0.0, 0.0, count + _TIES
        for keys, sums in self.blocks():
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


class _Table:
    """The native table's twin, for an installation with no compiler."""

    _BLOCK = 4096

    def __init__(self, sides: int, budget: int) -> None:
        self._sides, self._room, self.open = sides, budget, True
        self._sums: dict[bytes, list[list[Any]]] = {}

    def __len__(self) -> int:
        return len(self._sums)

    def _visit(self, keys: Ragged, missed: Host) -> Iterator[Any]:
        for row, key in enumerate(map(keys.item, range(len(keys)))):
            if self.open and key not in self._sums:
                size = len(key) + 300 * self._sides
                self.open = size <= self._room
                if self.open:
                    self._sums[key] = [[0, 0.0] for _ in range(self._sides)]
                    self._room -= size
            missed[row] = key not in self._sums
            yield self._sums.get(key)

    def add(self, offsets: Host, data: Host, values: Host, side: int, missed: Host) -> int:
        each = np.broadcast_to(values, len(missed)).tolist()
        for sums, value in zip(self._visit(Ragged(offsets, data), missed), each, strict=True):
            if sums:
                inexact = type(value) is float and (value % 1 != 0 or abs(value) >= 2**52)
                sums[side][:] = (
                    sums[side][0] + Fraction(value),
                    sums[side][1] + abs(value) * inexact,
                )
        return int(missed.sum())

    def merge(self, offsets: Host, data: Host, theirs: Host, missed: Host) -> int:
        for sums, row in zip(
            self._visit(Ragged(offsets, data), missed), theirs.tolist(), strict=True
        ):
            for own, (high, low, mass) in zip(sums or (), row, strict=False):
                own[:] = own[0] + Fraction(high) + Fraction(low), own[1] + mass
        return int(missed.sum())

    def blocks(self) -> int:
        return -(-len(self) // self._BLOCK)

    def read(self, block: int) -> tuple[bytes, bytes, bytes]:
        keys = list(itertools.islice(self._sums, block * self._BLOCK, (block + 1) * self._BLOCK))
        if any(abs(total) >= 2**1023 for key in keys for total, _ in self._sums[key]):
            raise OverflowError(_OVERFLOW)
        sums = [
            (float(t), float(t - Fraction(float(t))), mass)
            for key in keys
            for t, mass in self._sums[key]
        ]
        return (
            b"".join(keys),
            np.array(list(map(len, keys)), "<u2").tobytes(),
            np.array(sums).tobytes(),
        )
