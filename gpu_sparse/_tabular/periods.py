"""The periods of --per. Times are microseconds from 1970 in UTC."""

import dataclasses
import re

import numpy as np

from .._base.checks import show
from .._base.types import Host
from .rows import zones
from .rows.zones import DAY, HOUR

_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400, "w": 604_800}
_ORIGIN = 10_959 * DAY  # Monday, 3 January 2000
_ORIGIN_MONTH = 360


@dataclasses.dataclass(frozen=True)
class Periods:
    """Stretches of equal length on a zone's clocks, or of whole months."""

    length: int = 0
    months: int = 0
    zone: str | None = None

    @classmethod
    def parse(cls, text: str, zone: str | None) -> "Periods":
        """From a text such as 15m, 1h or 1mo."""
        found = re.fullmatch(r"([1-9][0-9]{0,4})? ?(s|m|min|h|d|w|mo)", text)
        if not found:
            raise ValueError(
                f"--per takes a length such as 30s, 15m, 1h, 1d, 1w or 1mo; got {show(text)}"
            )
        count = int(found[1] or 1)
        if found[2] == "mo":
            return cls(months=count, zone=zone)
        return cls(count * _SECONDS[found[2]] * 10**6, zone=zone)

    def __str__(self) -> str:
        if self.months:
            return f"{self.months}mo"
        unit = max(
            (u for u in "smhdw" if not self.length % (_SECONDS[u] * 10**6)),
            key=_SECONDS.__getitem__,
        )
        return f"{self.length // (_SECONDS[unit] * 10**6)}{unit}"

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
            return np.asarray(local - (local - _ORIGIN) % self.length)
        months = local.astype("M8[us]").astype("M8[M]").astype(np.int64)
        months -= (months - _ORIGIN_MONTH) % self.months
        return np.asarray(months.astype("M8[M]").astype("M8[us]").astype(np.int64))

    def start(self, when: int) -> int:
        """The start of one time's period."""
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
