"""Exact totals by key, within a budget of memory. `cuda_kernels/cpu/totals.cpp` is the table.

A key has a sum for each *side*: one in `top`, and two in `diff`. A sum is three floats. The first
two add up to the total, to over 100 bits, and the third is the mass of the terms that may have been
rounded when they were read.
"""

import itertools
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from .._keys.ragged import Ragged
from .._support import extension
from .._support.types import Host

_UNIT = 2.0**-52  # for reading a weight, and for rounding the total
_OVERFLOW = "a total would overflow float64; scale the weights down"
_TIES = 1000  # keys beyond those asked for, among which equal totals are ordered by key


class Entry(NamedTuple):
    """One key's totals."""

    key: bytes
    value: float  #: a Python int where that is exact
    error: float
    sides: list[float]


class Totals:
    """Keys are bytes."""

    def __init__(self, sides: int, budget: int) -> None:
        self.sides, self._budget = sides, budget
        self._table: Any = (extension.native.Totals if extension.native else _Table)(sides, budget)

    def __len__(self) -> int:
        return len(self._table)

    def __reduce__(self) -> tuple[Any, ...]:
        return Totals, (self.sides, self._budget), list(self.blocks())

    def __setstate__(self, blocks: list[tuple[Ragged, Host]]) -> None:
        for block in blocks:
            self.merge(*block)

    def add(self, keys: Ragged, values: Host, side: int, grow: bool = True) -> int:
        """Add rows until one finds no room, and say how many. Without `grow`, skip new keys."""
        return int(self._table.add(keys.offsets, keys.data, values, side, grow))

    def merge(self, keys: Ragged, sums: Host) -> int:
        """The same for one of another table's `blocks`."""
        return int(self._table.merge(keys.offsets, keys.data, sums))

    def blocks(self) -> Iterator[tuple[Ragged, Host]]:
        """All the keys with their (count, sides, 3) sums, a few thousand at a time."""
        for keys, lengths, sums in map(self._table.read, range(self._table.blocks())):
            totals = np.frombuffer(sums).reshape(-1, self.sides, 3)
            if not np.isfinite(totals).all():
                raise OverflowError(_OVERFLOW)
            yield Ragged.of(keys, np.frombuffer(lengths, "<u2").astype(np.int64)), totals

    def largest(self, count: int, factors: Sequence[float]) -> tuple[list[Entry], float]:
        """At least the `count` largest of Σ factor · side, in no order.

        Totals that rounding could explain are left out. Also returns a bound on those.
        """
        weights, count = np.array(factors), count + _TIES
        scaled = any(abs(factor) != 1 for factor in factors)
        kept: list[tuple[float, bytes, Host, float]] = []
        bar = hidden = 0.0
        for keys, sums in self.blocks():
            # The terms cancel in pairs first, and only then are the pairs added.
            sizes = abs((sums[..., 0] * weights).sum(axis=1) + (sums[..., 1] * weights).sum(axis=1))
            errors = _UNIT * ((sums[..., 2] + 4 * scaled * abs(sums[..., 0])) * abs(weights)).sum(
                axis=1
            )
            hidden = max(hidden, (sizes + errors)[sizes <= errors].max(initial=0))
            rows = np.flatnonzero((sizes > errors) & (sizes > bar))
            rows = rows[np.argsort(-sizes[rows], kind="stable")[:count]]
            kept += [(sizes[i], keys.item(i), sums[i].copy(), errors[i]) for i in rows.tolist()]
            if len(kept) > 2 * count:
                kept = sorted(kept, key=lambda entry: -entry[0])[:count]
                bar = kept[-1][0]
        return [_entry(*entry[1:], factors) for entry in kept], float(hidden)


def _entry(key: bytes, sums: Host, error: float, factors: Sequence[float]) -> Entry:
    pairs = list(zip(factors, sums.tolist(), strict=True))
    if not error:  # all whole, and the factors are ±1
        wholes = [int(high) + int(low) for _, (high, low, _) in pairs]
        return Entry(
            key,
            sum(int(f) * total for f, total in zip(factors, wholes, strict=True)),
            0,
            list(wholes),
        )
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
        self._sides, self._room = sides, budget
        self._sums: dict[bytes, list[list[Any]]] = {}

    def __len__(self) -> int:
        return len(self._sums)

    def _visit(self, keys: Ragged, grow: bool) -> Iterator[Any]:
        for key in map(keys.item, range(len(keys))):
            if grow and key not in self._sums:
                if (size := len(key) + 300 * self._sides) > self._room:
                    return
                self._sums[key], self._room = (
                    [[0, 0.0] for _ in range(self._sides)],
                    self._room - size,
                )
            yield self._sums.get(key)

    def add(self, offsets: Host, data: Host, values: Host, side: int, grow: bool) -> int:
        done, keys = 0, Ragged(offsets, data)
        for sums, value in zip(
            self._visit(keys, grow), np.broadcast_to(values, len(keys)).tolist(), strict=False
        ):
            done += 1
            if sums:
                sums[side][0] += Fraction(value)
                sums[side][1] += abs(value) * (
                    type(value) is float and (value % 1 != 0 or abs(value) >= 2**53)
                )
        return done

    def merge(self, offsets: Host, data: Host, theirs: Host) -> int:
        done = 0
        for sums, row in zip(
            self._visit(Ragged(offsets, data), True), theirs.tolist(), strict=False
        ):
            done += 1
            for own, (high, low, mass) in zip(sums, row, strict=True):
                own[:] = own[0] + Fraction(high) + Fraction(low), own[1] + mass
        return done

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
