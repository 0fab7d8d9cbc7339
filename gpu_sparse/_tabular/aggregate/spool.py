"""Rows kept on disk by period, so that memory does not grow with their number or their order."""

from collections import Counter
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from ..._base.messages import option
from ..._base.types import Column, Host
from ..._columns.columns import is_arrow
from ..._columns.keys.ragged import Ragged
from ..errors import OptionError
from ..periods import Periods
from ..rows import times
from ..rows.convert import Target, Weighted
from ..summary import Cause
from .collectors import Sink
from .shelves import Shelves, by_label
from .strays import Strays

MOST_PERIODS = 10_000
_HELD_BYTES = 2**22


class Spool(Sink):
    """A temporary file for each period. With a `window`, only rows that recent are kept."""

    def __init__(self, target: Target, periods: Periods, window: int | None = None) -> None:
        self.target, self.periods, self.window = target, periods, window
        self.rows = Counter[int]()  #: by the start of their period
        self.dropped = Counter[Cause]()
        self.latest: int | None = None
        self.closed: int | None = None  #: rows before this time come too late
        self.late = Counter[int]()  #: those rows, by the start of their period
        self.strays: Strays | None = None  #: set where the latest time decides what is counted
        self._shelves = Shelves[tuple[Column, list[Host], Host | None]]()
        self._held: list[Weighted] = []
        self._size = 0

    def close(self) -> None:
        """Remove the files."""
        self._shelves.close()

    def add(self, updates: Weighted, side: int) -> None:
        for rows in [updates] if self.strays is None else self.strays.passed(updates):
            self._take(rows)

    def end(self) -> None:
        """Note that no more rows will come."""
        for rows in [] if self.strays is None else self.strays.at_end():
            self._take(rows)

    @property
    def left_out(self) -> Counter[Cause]:
        """The rows that it was given and does not count."""
        return self.dropped + Counter({Cause.AHEAD: len(self.strays or ())})

    def _take(self, updates: Weighted) -> None:
        assert updates.times is not None
        self.latest = max(
            int(updates.times.max()), -(2**63) if self.latest is None else self.latest
        )
        if self.closed is not None and (late := updates.times < self.closed).any():
            self.dropped[Cause.LATE] += int(late.sum())
            self.late.update(self.periods.starts(updates.times[late]).tolist())
            updates = updates.take(np.flatnonzero(~late))
        if self._held and _form(updates) != _form(self._held[0]):
            self.flush()
        keys = updates.keys
        self._held.append(Weighted(keys, updates.values, updates.times))
        self._size += 16 * len(keys) + getattr(getattr(keys, "data", keys), "nbytes", 0)
        if self._size >= _HELD_BYTES or not (isinstance(keys, Ragged) or is_arrow(keys)):
            self.flush()

    def flush(self) -> None:
        """Write the rows that were held back, so that each write has more of them."""
        held, self._held, self._size = [each for each in self._held if len(each.keys)], [], 0
        if not held:
            return
        rows = _joined(held)
        assert rows.times is not None and self.latest is not None
        starts = self.periods.starts(rows.times)
        recent = None
        if self.window:
            recent = np.flatnonzero(rows.times > self.latest - self.window)
            self.dropped[Cause.BEFORE_WINDOW] += len(starts) - len(recent)
            self._expire()
        periods = by_label(starts, recent)
        self._check({*self.rows, *(start for start, _ in periods)})
        for start, numbers in periods:
            part = rows.take(numbers)
            self._shelves.add(start, (part.keys, part.values, part.times if self.window else None))
            self.rows[start] += len(numbers)

    def _check(self, starts: set[int]) -> None:
        if len(starts) > MOST_PERIODS:
            first, last = times.written(min(starts)), times.written(max(starts))
            count = f" makes more than {MOST_PERIODS:,} periods from {first} to {last}"
            advice = "; choose a longer one, or narrow the range with "
            ends = option("since") + " and " + option("until")
            raise OptionError(option("per", str(self.periods)) + count + advice + ends)

    def _expire(self) -> None:
        assert self.latest is not None and self.window
        for start in [s for s in self.rows if s + self.periods.length <= self.latest - self.window]:
            self.dropped[Cause.BEFORE_WINDOW] += self.rows[start]
            self.forget(start)

    def forget(self, start: int) -> None:
        """Remove a period."""
        self.rows.pop(start, None)
        self._shelves.forget(start)

    def read(self, start: int) -> Iterator[Weighted]:
        """A period's rows, less any that the window has passed."""
        for columns in self._shelves.read(start):
            rows = Weighted(*columns)
            if self.window and rows.times is not None and self.latest is not None:
                rows = rows.take(np.flatnonzero(rows.times > self.latest - self.window))
            if len(rows.keys):
                yield rows

    def blank(self) -> Self:
        return type(self)(self.target, self.periods, self.window)

    def __reduce__(self) -> tuple[object, ...]:
        self.flush()
        files = {start: self._shelves.file(start).read_bytes() for start in self.rows}
        return (
            Spool,
            (self.target, self.periods, self.window),
            (files, self.rows, self.dropped, self.latest),
        )

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        files, self.rows, self.dropped, self.latest = state
        for start, data in files.items():
            self._shelves.file(start).write_bytes(data)

    def merge(self, other: Self) -> None:
        self._check({*self.rows, *other.rows})
        for start in other.rows:
            self._shelves.include(start, other._shelves)
        self.rows, self.dropped = self.rows + other.rows, self.dropped + other.dropped
        self.latest = max((t for t in (self.latest, other.latest) if t is not None), default=None)
        other.close()


def _form(rows: Weighted) -> list[object]:
    """Rows of one form can be joined."""
    return [type(rows.keys), getattr(rows.keys, "type", None), *(v.dtype for v in rows.values)]


def _joined(parts: list[Weighted]) -> Weighted:
    if len(parts) == 1:
        return parts[0]
    if isinstance(parts[0].keys, Ragged):
        keys = Ragged.joined([part.keys for part in parts])
    else:
        import pyarrow as pa

        keys = pa.concat_arrays([part.keys for part in parts])
    columns = zip(
        *([np.broadcast_to(v, len(p.keys)) for v in p.values] for p in parts), strict=True
    )
    when = np.concatenate([part.times for part in parts if part.times is not None])
    return Weighted(keys, list(map(np.concatenate, columns)), when)
