"""The periods of --per. Times are microseconds from 1970 in UTC."""

import dataclasses
import datetime
import re

import numpy as np

from .._base.checks import show
from .._base.messages import option
from .._base.types import Host
from .errors import OptionError
from .rows import zones
from .rows.zones import DAY, HOUR

_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400, "w": 604_800}
_ROUGH_SECONDS = {"mo": 31 * 86_400, "y": 366 * 86_400}
_LONGEST = 1000 * 366 * DAY
_ORIGIN = 10_959 * DAY  # Monday, 3 January 2000
_ORIGIN_MONTH = 360


@dataclasses.dataclass(frozen=True)
class Periods:
    """Stretches of equal length on a zone's clocks, or of whole months."""

    length: int = 0
    months: int = 0
    zone: str | None = None

    @classmethod
    def parse(cls, text: object, zone: str | None, name: str = "per") -> "Periods":
        """From a text such as 15m, 1h or 1mo, or a `timedelta`. An error names the option."""
        if isinstance(text, datetime.timedelta):
            text = written_duration(duration(text, name))
        found = re.fullmatch(r"([1-9][0-9]{0,4})? ?(s|m|min|h|d|w|mo)", str(text))
        if not found:
            lengths = "30s, 15m, 1h, 1d, 1w or 1mo"
            raise OptionError(option(name) + f" takes a length such as {lengths}; got {show(text)}")
        count = int(found[1] or 1)
        if found[2] == "mo":
            return cls(months=count, zone=zone)
        return cls(count * _SECONDS[found[2]] * 10**6, zone=zone)

    def __str__(self) -> str:
        return f"{self.months}mo" if self.months else written_duration(self.length, "wdhms")

    @property
    def longest(self) -> int:
        """The length, with a month as 31 days."""
        return self.length or 31 * DAY * self.months

    def is_made_of(self, shorter: "Periods") -> bool:
        """Whether each of these periods is some whole ones of another kind."""
        if self.zone != shorter.zone:
            return False
        if shorter.months:
            return bool(self.months) and not self.months % shorter.months
        return not (DAY if self.months else self.length) % shorter.length

    @property
    def daily(self) -> bool:
        """Whether each is made of whole days."""
        return not self.length % DAY

    def starts(self, when: Host) -> Host:
        """The start of each time's period."""
        if not self.zone:
            return self._floor(when)
        # When the clocks go back, a period that has begun goes on.
        begun = self._floor(zones.latest_shown(when, self.zone))
        first, _ = zones.from_local(begun, self.zone)
        if self.months or self.length > HOUR:
            return first
        # But a short period that starts twice is two periods.
        offsets = zones.offsets(when, self.zone)
        again = self._floor(when + offsets) - offsets
        return np.where(zones.offsets(again, self.zone) == offsets, again, first)

    def _floor(self, local: Host) -> Host:
        """The start of each time's period on the same clocks."""
        if not self.months:
            return np.asarray((local - _ORIGIN) // self.length * self.length + _ORIGIN)
        months = local.astype("M8[us]").astype("M8[M]").astype(np.int64)
        months -= (months - _ORIGIN_MONTH) % self.months
        return np.asarray(months.astype("M8[M]").astype("M8[us]").astype(np.int64))

    def start(self, when: int) -> int:
        """The start of one time's period."""
        if self.length and not self.zone:
            return int(when - (when - _ORIGIN) % self.length)
        return int(self.starts(np.array([when]))[0])

    def after(self, start: int) -> int:
        """The start of the next period."""
        step = self.length or 28 * DAY * self.months
        if not self.zone:
            reach = step
        elif step > 2 * HOUR:
            reach = step - 2 * HOUR  # a change of the clocks can shorten a period by that
        else:
            reach = min(step, HOUR // 2)
        while (found := self.start(start + reach)) <= start:
            reach += DAY if self.months else min(step, HOUR // 2)
        while (earlier := self.start(found - 1)) > start:  # one that a change has cut short
            found = earlier
        return found

    def before(self, start: int) -> int:
        """The start of the period before."""
        return self.start(start - 1)


def duration(given: object, name: str, rough: bool = False) -> int:
    """A length of time such as 90m or 2d. If it may be `rough`, there are months and years too."""
    units = _SECONDS | _ROUGH_SECONDS if rough else _SECONDS
    if isinstance(given, datetime.timedelta):
        micros = given // datetime.timedelta(microseconds=1)
    else:
        found = re.fullmatch(r"([0-9]{1,12}) ?([a-z]+)", str(given))
        micros = int(found[1]) * units.get(found[2], 0) * 10**6 if found else 0
    if not 0 < micros <= _LONGEST or micros % 10**6:
        lengths = "90m, 12h, 2d or 4w"
        raise OptionError(option(name) + f" takes a time such as {lengths}; got {show(given)}")
    return micros


def written_duration(micros: int, units: str = "dhms") -> str:
    """A whole number of seconds, in the first of these units that divides it."""
    unit = next(unit for unit in units if not micros % (_SECONDS[unit] * 10**6))
    return f"{micros // (_SECONDS[unit] * 10**6)}{unit}"


def earlier(when: int, by: int, zone: str | None) -> int:
    """A time before another. Whole days go by a zone's clocks, so the time of day is the same."""
    if not zone or by % DAY:
        return when - by
    first, _ = zones.from_local(zones.to_local(np.array([when]), zone) - by, zone)
    return int(first[0])
