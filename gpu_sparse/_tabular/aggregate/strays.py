"""Rows whose clock is far ahead. One would empty a window, and make every later row late."""

import time
from collections.abc import Callable

import numpy as np

from ..._base.types import Host
from ..rows import times
from ..rows.convert import Weighted
from ..rows.zones import DAY, HOUR

_YEAR = 365 * DAY
_LONGEST_PAUSE = 23 * HOUR  # after which one row moves the stream on; a wrong date is further
_CONFIRMING = 3  # rows that show that the stream has really moved on
_OUTNUMBERED = 100  # unless so many times as many rows have kept to the old time since
_USUAL_GAPS = 10  # times the longest gap so far, for a jump to be far


class Strays:
    """Holds back rows that jump far ahead, until later rows show whether the stream has."""

    def __init__(self, reach: int, note: Callable[[str], object]) -> None:
        """A jump of less than `reach` does no harm."""
        self._least_jump = max(2 * reach, HOUR)
        self._note = note
        self._longest_gap = 0
        self._latest: int | None = None  # of the rows that have passed
        self._held: list[Weighted] = []
        self._behind = 0  # rows that have passed since the first was held
        self._has_told = False

    def __len__(self) -> int:
        return sum(len(rows.keys) for rows in self._held)

    def passed(self, rows: Weighted) -> list[Weighted]:
        """Those of these rows, and of the held ones, that may be counted now."""
        when = _times_of(rows)
        edge = self._edge(when)
        is_ahead = when > edge
        if not (is_ahead.any() or self._held):
            return [rows]
        self._behind += int((~is_ahead[0 if self._held else int(is_ahead.argmax()) :]).sum())
        parts, self._held = [*self._held, rows], []
        passed = [part.take(np.flatnonzero(_times_of(part) <= edge)) for part in parts]
        ahead = [part.take(np.flatnonzero(_times_of(part) > edge)) for part in parts]
        self._held = [part for part in ahead if len(part.keys)]
        if not self._held:
            self._behind = 0
        elif self._behind or self._is_absurd():
            self._tell()
        return [part for part in passed if len(part.keys)]

    def _edge(self, when: Host) -> int:
        """The latest time that is trusted, given these and the held ones."""
        start = -(2**62) if self._latest is None else self._latest
        if not self._held and 0 <= int(when.max()) - start <= self._least_jump:
            self._latest = int(when.max())
            return self._latest
        arrived = np.concatenate([when, *map(_times_of, self._held)])
        later = np.sort(arrived[arrived > start])
        if not len(later):
            return start
        now = time.time_ns() // 1000
        gaps = np.diff(later, prepend=later[0] if self._latest is None else start)
        usual = np.maximum.accumulate(np.concatenate([[self._longest_gap], gaps[:-1]]))
        jumps = gaps > np.maximum(self._least_jump, _USUAL_GAPS * usual)
        jumps[0] |= self._latest is None and later[0] > now + DAY
        passing = len(later)
        for place in np.flatnonzero(jumps & (abs(later - now) > HOUR)).tolist():
            is_beyond = when >= later[place]
            first = 0 if self._held else int(is_beyond.argmax())
            behind = self._behind + int((~is_beyond[first:]).sum())
            is_pause = not behind and 0 < gaps[place] < _LONGEST_PAUSE
            if not is_pause and len(later) - place < max(_CONFIRMING, behind / _OUTNUMBERED):
                passing = place
                break
        if passing:
            self._latest = start = int(later[passing - 1])
            self._longest_gap = max(self._longest_gap, int((gaps * ~jumps)[:passing].max()))
        return start

    def _earliest(self) -> int:
        return min(int(_times_of(rows).min()) for rows in self._held)

    def _is_absurd(self) -> bool:
        """Whether the held rows are a year ahead of the others, or alone in the future."""
        if self._latest is None:
            return False
        tomorrow = time.time_ns() // 1000 + DAY
        earliest = self._earliest()
        return earliest > self._latest + _YEAR or self._latest < tomorrow < earliest

    def _tell(self) -> None:
        if not self._has_told:
            self._has_told = True
            self._note(
                f"set aside a row of {times.written(self._earliest())}, far ahead of the others"
            )

    def at_end(self) -> list[Weighted]:
        """The held rows, if the stream merely ended after a pause. Otherwise they stay."""
        if not self._held or self._behind or self._is_absurd():
            return []
        held, self._held = self._held, []
        return held


def _times_of(rows: Weighted) -> Host:
    assert rows.times is not None
    return rows.times
