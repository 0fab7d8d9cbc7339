"""From the totals of grouped keys to a list for each group, many groups at a time.

The rules for rounding and for a status are those of `Totals.largest` and `conclude`, on columns.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..._base.types import Host
from ..._sketches.topk.outward import two_sum
from .findings import SHARP, STATUSES, TIE, UNIT, GroupLists, objects
from .group_order import groups_at, keys_at, number_groups, select_leaders
from .totals import TableBlock

_EXACT, _APPROXIMATE, _UNRESOLVED = map(STATUSES.index, ("exact", "approximate", "unresolved"))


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
    """The k largest entries of each group in a block, and bounds on the others."""

    def __init__(self, block: TableBlock, k: int, integer_keys: bool) -> None:
        self._block = block
        self._k = k
        self._totals = high, low, errors = _sized(block.sums)
        self._is_real = abs(high) > errors  # the others have cancelled, but for rounding
        sizes = abs(_shortest(high, errors) if errors.any() else high) * self._is_real
        rests = low * np.sign(high) * (errors == 0)

        self._numbers = number_groups(block.keys)
        self._firsts = np.flatnonzero(np.diff(self._numbers, prepend=-1))  # each group's first row
        self.count = len(self._firsts)
        real = np.add.reduceat(self._is_real, self._firsts, dtype=np.int64)
        self._edges = np.concatenate([[0], np.minimum(real, k).cumsum()])
        self._listed = select_leaders(
            block.keys, self._numbers, (sizes, rests), integer_keys, self._edges
        )
        self._reach = abs(high) + errors  # of what is not listed
        self._reach[self._listed] = 0

    def last_group(self) -> TableBlock:
        """The entries of the last group that decide its list and its bounds."""
        rows = np.flatnonzero(self._numbers == self.count - 1)
        reach, is_real = self._reach[rows], self._is_real[rows]
        bounding = rows[[np.argmax(reach * is_real), np.argmax(reach * ~is_real)]]
        return self._block.at(np.union1d(self._listed[self._edges[-2] :], bounding))

    def lists(self, count: int, least_weight: float) -> GroupLists:
        """The lists of the first `count` groups."""
        edges = self._edges[: count + 1]
        rows = self._listed[: edges[-1]]
        totals = _Sized(*(column[rows] for column in self._totals))
        errors = 2 * totals.errors  # the second half is for the shortening
        sides = None
        if self._block.sums.shape[1] == 2:
            sums = self._block.sums[rows]
            sides = [_values(_sized(sums[:, side : side + 1])) for side in range(2)]
        smaller = np.maximum.reduceat(self._reach * self._is_real, self._firsts)[:count]
        rounded = np.maximum.reduceat(self._reach * ~self._is_real, self._firsts)[:count]
        statuses = np.full(count, _EXACT)
        if self._totals.errors.any():
            sizes = abs(totals.high)
            statuses = _statuses(sizes, errors, edges, self._k, smaller, rounded, least_weight)
        return GroupLists(
            groups=groups_at(self._block.keys, self._firsts[:count]),
            edges=edges,
            keys=keys_at(self._block.keys, rows),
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
    blocks: Iterable[TableBlock], k: int, integer_keys: bool, least_weight: float
) -> Iterator[GroupLists]:
    """Every group's list, from blocks that share no key and are in the order of their groups."""
    carried: list[TableBlock] = []  # the last group so far, which may go on in the next block
    waiting: list[TableBlock] = []
    for block in blocks:
        waiting.append(block)
        # A very long list is ranked again only once as many keys have come, so time stays linear.
        if sum(len(each.keys) for each in waiting) >= sum(len(each.keys) for each in carried):
            ranking = _Ranking(TableBlock.joined(carried + waiting), k, integer_keys)
            yield ranking.lists(ranking.count - 1, least_weight)
            carried, waiting = [ranking.last_group()], []
    if carried:
        ranking = _Ranking(TableBlock.joined(carried + waiting), k, integer_keys)
        yield ranking.lists(ranking.count, least_weight)
