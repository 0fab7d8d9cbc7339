"""Time zones, by `zoneinfo`. Times are microseconds from 1970, in UTC or on a zone's clocks."""

import datetime
import functools
import zoneinfo
from typing import NamedTuple

import numpy as np

from ..._base.checks import show
from ..._base.messages import option
from ..._base.types import Host
from ..errors import OptionError

HOUR = 3600 * 10**6
DAY = 24 * HOUR
EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_MICROSECOND = datetime.timedelta(microseconds=1)
_DAYS = -719_160, 2_932_894  # that `datetime` can show in any zone
_FEW_DAYS = 1024


def zone_named(name: str | None) -> str | None:
    """A zone's own name, or None for UTC."""
    if name is None or str(name).upper() in ("UTC", "Z"):
        return None
    try:
        return zoneinfo.ZoneInfo(str(name)).key
    except (KeyError, ValueError, OSError):
        problem = f" takes a name such as Europe/Oslo; got {show(name)}"
        raise OptionError(option("zone") + problem) from None


class _Days(NamedTuple):
    """For each time, its day in UTC. No zone changes its clocks twice in a day."""

    before: Host  #: the offset at the day's start
    change: Host  #: when that ends, if it does on this day; otherwise the day's end
    after: Host


@functools.lru_cache(maxsize=2**16)
def _day(zone: str, day: int) -> tuple[int, int, int]:
    clocks = zoneinfo.ZoneInfo(zone)

    def offset(second: int) -> int:
        shown = (EPOCH + datetime.timedelta(seconds=second)).astimezone(clocks)
        return (shown.utcoffset() or datetime.timedelta()) // _MICROSECOND

    start = 86_400 * min(max(day, _DAYS[0]), _DAYS[1])
    end = start + 86_400
    before, after = offset(start), offset(end)
    while before != after and end - start > 1:
        middle = (start + end) // 2
        if offset(middle) == before:
            start = middle
        else:
            end = middle
    return before, end * 10**6, after


def _days_of(micros: Host, zone: str) -> _Days:
    days = micros // DAY
    if len(days) and np.ptp(days) < _FEW_DAYS:
        distinct, places = np.arange(days.min(), days.max() + 1), days - days.min()
    else:
        distinct, places = np.unique(days, return_inverse=True)
    table = np.array([_day(zone, day) for day in distinct.tolist()], np.int64).reshape(-1, 3)
    return _Days(*(column.take(places) for column in table.T))


def offsets(micros: Host, zone: str) -> Host:
    """How far a zone's clocks were ahead of UTC at these times."""
    days = _days_of(micros, zone)
    return np.where(micros < days.change, days.before, days.after)


def to_local(micros: Host, zone: str) -> Host:
    """What a zone's clocks showed at these times."""
    return np.asarray(micros + offsets(micros, zone))


def latest_shown(micros: Host, zone: str) -> Host:
    """The latest that a zone's clocks had shown by these times. It stands while they repeat."""
    latest = to_local(micros, zone)
    for days in _days_of(micros, zone), _days_of(micros - DAY, zone):
        went_back = (days.change <= micros) & (days.after < days.before)
        latest = np.maximum(latest, np.where(went_back, days.change + days.before - 1, latest))
    return latest


def from_local(local: Host, zone: str) -> tuple[Host, Host]:
    """The first and the last moment at which a zone's clocks showed each of these times.

    For a time that they skipped, both are the moment of the skip.
    """
    by_old, by_new = (local - offsets(local + shift, zone) for shift in (-DAY, DAY))
    if np.array_equal(by_old, by_new):
        return by_old, by_new
    old_holds, new_holds = (to_local(each, zone) == local for each in (by_old, by_new))
    days = _days_of(by_new, zone)
    skip = np.where(days.before != days.after, days.change, _days_of(by_old, zone).change)
    first = np.where(old_holds, by_old, np.where(new_holds, by_new, skip))
    return first, np.where(new_holds, by_new, first)
