"""From the totals of grouped keys to a list for each group, many groups at a time.

The rules for rounding and for a status are those of `Totals.largest` and `conclude`, on columns.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..._base.types import Host
from ..._sketches.topk.outward import two_sum
from .findings import SHARP, STATUSES, TIE, UNIT, GroupLists, objects
from .group_order import number_groups, parted, select_leaders
from .totals import TableBlock

_EXACT, _APPROXIMATE, _UNRESOLVED = map(STATUSES.index, ("exact", "approximate", "unresolved"))
_STRETCH = 2**15  # rows that are worked on at once


class _Sized(NamedTuple):
    """Totals, or with two sides the second minus the first."""

    high: Host
    low: Host  #: below the last bit of `high`
    errors: Host  #: 0 where all the weights were whole, and the sum of the two is exact


def _sized(sums: Host) -> _Sized:
    high, low, mass = (sums[:, -1, part] for part in range(3))
    whole = np.maximum(abs(high) - mass, 0)
    if sums.shape[1] == 2:
        high_before, low_before, mass_before = (sums[:, 0, part] for part in range(3))
        whole = whole + np.maximum(abs(high_before) - mass_before, 0)
        high, spilt = two_sum(high, -high_before)
        low = low - low_before + spilt
        mass = mass + mass_before
    return _Sized(*two_sum(high, low), np.where(mass > 0, UNIT * (mass + whole), 0))


def _shortest(numbers: Host, slack: Host) -> Host:
    """Each number with 15 digits, where that is within its slack."""
    with np.errstate(all="ignore"):
        places = 14 - np.floor(np.log10(abs(numbers)))
        scale = 10.0 ** np.clip(places, 0, 22)  # larger powers are not exact
        short = np.rint(numbers * scale) / scale
    return np.where(abs(short - numbers) <= slack, short, numbers)


def _values(totals: _Sized) -> Host:
    """Totals as integers where they are exact, and otherwise as floats."""
    high, low, errors = totals
    if not errors.any() and abs(high).max(initial=0) < 2**62:
        return np.asarray(high.astype(np.int64) + low.astype(np.int64))
    floats = _shortest(high, errors)
    if not ((errors == 0) & (abs(high) >= 2**53)).any():
        return floats
    rows = zip(high.tolist(), low.tolist(), errors.tolist(), floats.tolist(), strict=True)
    return objects([near if error else int(a) + int(b) for a, b, error, near in rows])


def _maxima(numbers: Host, count: int, values: Host) -> Host:
    """Each group's greatest value, or 0."""
    maxima = np.zeros(count)
    np.maximum.at(maxima, numbers, values)
    return maxima


class _Ranking:
    """The k largest entries of each group in a table, and bounds on the others."""

    def __init__(self, table: TableBlock, k: int, integer_keys: bool) -> None:
        self._table = table
        self._k = k
        sizes, rests, self._reach = np.empty((3, len(table.keys)))
        for first in range(0, len(sizes), _STRETCH):
            rows = slice(first, first + _STRETCH)
            high, low, errors = _sized(table.sums[rows])
            self._reach[rows] = abs(high) + errors
            size = abs(_shortest(high, errors) if errors.any() else high)
            sizes[rows] = np.where(abs(high) > errors, size, 0)
            rests[rows] = np.where(errors, 0, low * np.sign(high))
        self._is_real = sizes > 0  # the others have cancelled, but for rounding
        self._numbers, self.count = number_groups(table.keys)
        real = np.bincount(self._numbers, self._is_real, self.count).astype(np.int64)
        self._edges = np.concatenate([[0], np.minimum(real, k).cumsum()])
        self._listed = select_leaders(
            table.keys, self._numbers, (sizes, rests), integer_keys, self._edges
        )
        self._reach[self._listed] = 0  # it now bounds only what is not listed
        self._smaller = _maxima(self._numbers, self.count, self._reach * self._is_real)
        self._rounded = _maxima(self._numbers, self.count, self._reach * ~self._is_real)
        self._a_row_of = np.empty(self.count, np.int64)  # each group
        self._a_row_of[self._numbers] = np.arange(len(sizes))

    def last_group(self) -> TableBlock:
        """The entries of the last group that decide its list and its bounds."""
        rows = np.flatnonzero(self._numbers == self.count - 1)
        reach, is_real = self._reach[rows], self._is_real[rows]
        bounding = rows[[np.argmax(reach * is_real), np.argmax(reach * ~is_real)]]
        return self._table.at(np.union1d(self._listed[self._edges[-2] :], bounding))

    def lists(self, count: int, least_weight: float) -> Iterator[GroupLists]:
        """The lists of the first `count` groups."""
        first = 0
        while first < count:
            reached = int(np.searchsorted(self._edges, self._edges[first] + _STRETCH))
            stop = min(max(reached, first + 1), first + _STRETCH, count)
            yield self._lists_of(slice(first, stop), least_weight)
            first = stop

    def _lists_of(self, groups: slice, least_weight: float) -> GroupLists:
        edges = self._edges[groups.start : groups.stop + 1]
        listed = self._table.at(self._listed[edges[0] : edges[-1]])
        edges = edges - edges[0]
        totals = _sized(listed.sums)
        errors = 2 * totals.errors  # the second half is for the shortening
        sides = None
        if listed.sums.shape[1] == 2:
            each = (_sized(listed.sums[:, side : side + 1]) for side in range(2))
            sides = [_values(side) for side in each]
        smaller, rounded = self._smaller[groups], self._rounded[groups]
        statuses = _statuses(
            abs(totals.high), errors, edges, self._k, smaller, rounded, least_weight
        )
        return GroupLists(
            groups=parted(self._table.keys.take(self._a_row_of[groups]))[0],
            edges=edges,
            keys=parted(listed.keys)[1],
            values=_values(totals),
            errors=errors,
            sides=sides,
            thresholds=np.maximum(smaller, rounded),
            statuses=statuses,
        )


def _statuses(
    sizes: Host, errors: Host, edges: Host, k: int, smaller: Host, rounded: Host, least: float
) -> Host:
    """The strongest status of each list. `smaller` and `rounded` are as in `Findings`."""
    lengths = np.diff(edges)
    count = len(lengths)
    numbers = np.repeat(np.arange(count), lengths)
    is_full = (lengths == k) & (k > 0)
    cut = np.where(is_full, np.append(sizes, 0)[edges[1:] - 1], 0)
    floor = np.full(count, np.inf)
    np.minimum.at(floor, numbers, sizes - errors)
    is_sharp = _maxima(numbers, count, 1.0 * (errors > SHARP * sizes)) == 0
    hides_nothing = (rounded == 0) | (4 * rounded < np.where(is_full, cut, least))
    overlaps = is_full & (smaller > floor * (1 + TIE))
    stands_clear = _maxima(numbers, count, sizes - errors) > rounded
    inexact = np.where(stands_clear, _APPROXIMATE, _UNRESOLVED)
    return np.where(is_sharp & hides_nothing & ~overlaps, _EXACT, inexact)


def group_lists(
    tables: Iterable[tuple[list[TableBlock], bool]], k: int, integer_keys: bool, least_weight: float
) -> Iterator[GroupLists]:
    """Every group's list, in order, from tables that each say whether they are the last.

    The tables must be in order and share no key. A group may go on from one to the next.
    """
    carried: list[TableBlock] = []
    for blocks, is_last in tables:
        if not (blocks or carried):
            continue
        table = TableBlock.joined([*carried, *blocks])
        blocks.clear()
        ranking = _Ranking(table, k, integer_keys)
        yield from ranking.lists(ranking.count - (not is_last), least_weight)
        carried = [] if is_last else [ranking.last_group()]
        del table, ranking  # before the next table is made
