"""Which period is the latest, when some rows may have a wrong clock.

Rows past a gap that is unusual for the history are either strays or a stream that has resumed.
Their number tells which. Dropping cannot be undone, so it takes more rows to convince than a query.
"""

import statistics
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..rows.zones import DAY, HOUR

LOOKED_AT = 256  #: the last periods, among which the latest is sought
_GAPS_FOR_A_HABIT = 3
_GAPS_LOOKED_AT = 32


class Activity(NamedTuple):
    """One of the finest periods."""

    start: int
    rows: int


class _Jump(NamedTuple):
    """The step from one period that has rows to the next."""

    gap: int
    usual_gap: float
    rows_before: int
    rows_after: int


def _misleads_a_query(jump: _Jump) -> bool:
    gap, usual_gap, before, after = jump
    is_few = (after <= 10 and 10 * after <= before) or (after <= 100 and 1000 * after <= before)
    is_lone = after <= 2 and after < before and gap > 7 * DAY
    return gap > max(10 * usual_gap, HOUR) and (is_few or is_lone)


def _must_not_drop(jump: _Jump) -> bool:
    gap, usual_gap, before, after = jump
    is_few = after == 1 or (after <= 10 and 3 * after <= before) or 100 * after < before
    return gap > 2 * usual_gap and is_few


def _last_before_strays(
    periods: Sequence[Activity], length: int, are_strays: Callable[[_Jump], bool]
) -> int | None:
    gaps: list[int] = []
    rows_before = 0
    rows_in_all = sum(period.rows for period in periods)
    for period, following in zip(periods, periods[1:], strict=False):  # noqa: RUF007
        rows_before += period.rows
        gap = following.start - period.start
        if gap > length:
            has_habit = len(gaps) >= _GAPS_FOR_A_HABIT
            habit = min(statistics.median_low(gaps[-_GAPS_LOOKED_AT:]), DAY) if has_habit else 0
            if are_strays(_Jump(gap, max(habit, length), rows_before, rows_in_all - rows_before)):
                return period.start
        gaps.append(gap)
    return periods[-1].start if periods else None


def latest_for_queries(periods: Sequence[Activity], length: int) -> int | None:
    """The start from whose period `--last` counts back. `periods` are in order, and not future."""
    return _last_before_strays(periods, length, _misleads_a_query)


def latest_for_dropping(periods: Sequence[Activity], length: int) -> int | None:
    """The same for `keep`. It is never later."""
    return _last_before_strays(
        periods, length, lambda jump: _must_not_drop(jump) or _misleads_a_query(jump)
    )
