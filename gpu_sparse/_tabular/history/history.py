"""The class `History`."""

import contextlib
import json
import os
import warnings
from collections.abc import Iterator, Mapping
from types import TracebackType
from typing import Any, Self

import numpy as np

from ..._base.checks import show
from ..._base.locks import new_lock, uninterrupted
from ..._base.types import Host
from ..._core.decode.columns import key_column
from ..._sketches import TopK
from ..._sketches.topk.rows import count_of
from ..errors import in_python
from ..periods import Periods
from ..rows.zones import zone_named
from ..summary import counted_rows
from .instants import instant, microseconds, ticks_of
from .pending import Inlet, Pending
from .series import series_of
from .tables import Definition, Json, Tables
from .tiers import Keep, tiers_of, written_keep
from .view import View
from .writing import add_periods, drop_old_periods, rows_not_kept


class PositionMoved(ValueError):
    """Another writer has recorded from the same source."""


class History:
    """A `TopK` for each period of time, in one SQLite file that survives any crash.

    Rows wait until `commit`, which stores them together with the positions of their sources. After
    a crash, resume each source from its `position`, and every row counts once. Leaving a `with`
    block commits, unless by an exception. Threads may share one, and processes may each open the
    file: readers stop nobody, and writers take turns.

    A time is a `datetime`, a `datetime64`, ISO 8601 text, or a number of seconds from 1970.
    A number of 3e11 or more is read as milliseconds, microseconds or nanoseconds, by its size.

    Args:
        path: the file. With a `template` and `per`, it is made if it does not exist. Otherwise
            whatever is given must be what the file was made with.
        template: a `TopK` whose arguments the periods take. Its contents are not used.
        per: the length of the finest periods, such as "30s", "1m", "1h", "1d", "1w" or "1mo".
        keep: lengths of period to hold, each with how long it is kept, as in
            `{"1m": "2d", "1h": "90d", "1d": None}`. None is for ever, which is also the default
            for `per`. The time counts back from the latest period that has rows, and not from the
            clock. A period in the future, or a few stray rows far ahead, are not the latest.
        zone: the time zone of the periods, and of times that name none; UTC by default.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        template: TopK | None = None,
        *,
        per: str | None = None,
        keep: Keep | None = None,
        zone: str | None = None,
    ) -> None:
        if not (template is None or isinstance(template, TopK)):
            raise TypeError(f"template must be a gpu_sparse.TopK, got {show(template)}")
        with in_python(("per", "keep", "zone")):
            self._open(os.fsdecode(path), template, per, keep, zone)

    @classmethod
    def _opened(
        cls, path: str, template: TopK | None, per: object, keep: Keep | None, zone: str | None
    ) -> Self:
        """The same, with errors that name the command's flags."""
        history = cls.__new__(cls)
        history._open(path, template, per, keep, zone)
        return history

    def _open(
        self, path: str, template: TopK | None, per: object, keep: Keep | None, zone: str | None
    ) -> None:
        new = None
        if template is not None and per is not None:
            blank = TopK._around(template._store.empty_like(), template._questions)
            new = Definition(blank, tiers_of(Periods.parse(per, zone_named(zone)), keep or {}))
        elif (template is not None or per is not None) and not os.path.exists(path):  # noqa: PTH110
            raise ValueError(f"{path}: to make a history, give both a template and per=")
        self._tables = Tables(path, new, template.device if template is not None else "auto")
        self._fine = self._tables.tiers[0].periods
        self._lock = new_lock()
        self._pending = Pending(self._tables.template, self._tables.tiers)
        self._is_open = True
        self._seen: dict[str, tuple[int, Json]] = {}  # each position's serial and value, as read
        self._uses_positions = False
        try:
            self._require_made_with(template, per, keep, zone)
            with self._tables.connection.transaction():
                self._serial = self._tables.state().serial  # at which all others count as read
        except BaseException:
            self._release()
            raise

    def _require_made_with(
        self, template: TopK | None, per: object, keep: Keep | None, zone: str | None
    ) -> None:
        tables, fine = self._tables, self._fine
        differences = tables.template._differences(template) if template is not None else []
        if per is not None and Periods.parse(per, fine.zone) != fine:
            differences.append(f"per ({fine} and {per})")
        elif keep is not None and (asked := tiers_of(fine, keep)) != tables.tiers:
            differences.append(f"keep ({written_keep(tables.tiers)} and {written_keep(asked)})")
        if zone is not None and zone_named(zone) != fine.zone:
            differences.append(f"zone ({fine.zone or 'UTC'} and {zone})")
        if differences:
            listed = ", ".join(differences)
            raise ValueError(f"{tables.path}: this history and the arguments differ in {listed}")

    def update(self, times: Any, keys: Any, values: Any = 1) -> None:
        """Add each value to its key's total in the period of its time, however late that is.

        `times` has one time for each key, or is one for all. The rest is as in `TopK.update`.
        A call that raises adds nothing.
        """
        if isinstance(keys, Iterator):
            keys = list(keys)
        if not (ticks := ticks_of(times, self._fine.zone)):
            when, single = microseconds(times, self._fine.zone)
            self._update(when, keys, values, single)
            return
        with self._lock:
            if inlet := self._pending.open_inlet(ticks.first, ticks.last):
                count = None if ticks.array is None else len(ticks.array)
                self._add_to_inlet(inlet, keys, values, count)
                return
        self._add(ticks.microseconds(), ticks.first, ticks.last, keys, values, ticks.array is None)

    def _update(self, when: Host, keys: object, values: object, single: bool = False) -> None:
        """`update`, for times in microseconds."""
        if len(when):
            self._add(when, int(when.min()), int(when.max()), keys, values, single)
        else:
            self._require_open()
            _require_a_time_each(0, count_of(self._tables.template, keys))

    def _add(
        self, when: Host, first: int, last: int, keys: object, values: object, single: bool
    ) -> None:
        """Take rows whose times are from `first` to `last`."""
        with self._lock:
            self._require_open()
            if (start := self._fine.start(first)) == self._fine.start(last):
                inlet = self._pending.inlet(start)
                self._add_to_inlet(inlet, keys, values, None if single else len(when))
            else:
                _require_a_time_each(len(when), count_of(self._tables.template, keys))
                self._pending.add_loose(when, keys, values)

    def _add_to_inlet(self, inlet: Inlet, keys: object, values: object, times: int | None) -> None:
        count = count_of(inlet.top_k, keys)
        _require_a_time_each(times, count)
        inlet.top_k.update(keys, values)
        inlet.rows += count

    def position(self, name: str) -> Any:
        """Where to resume a source: what was last committed under this name, or None."""
        with self._lock:
            self._require_open()
            if self._pending and name in self._seen:  # the rows that wait follow from that one
                return self._seen[name][1]
            with self._tables.connection.transaction():
                serial, value = self._tables.position(_checked_name(name))
            self._seen[name] = serial, value
            return value

    def commit(self, positions: Mapping[str, object] | None = None) -> None:
        """Store the waiting rows and these positions, all or nothing, and drop old periods.

        A position is any value that JSON can hold, such as an offset. If the disk is full, this
        raises `OSError`, and the rows wait for the next commit.

        If another writer has moved one of these positions since it was read here, the waiting rows
        may be in the file already. They are then discarded, and this raises `ValueError`: resume
        every source from its `position`.
        """
        plain = _plain_positions(positions)
        with self._lock:
            self._require_open()
            if not (self._pending or plain):
                return
            self._pending.settled()  # before other writers have to wait
            self._tables.connection.use_log()  # a copy of the file may have lost that
            with self._tables.connection.transaction(writing=True):
                too_old = self._write(plain)
        if too_old:
            warnings.warn(
                f"{self._tables.path}: left out {counted_rows(too_old)} from before the oldest "
                "period that is kept",
                stacklevel=2,
            )

    def _write(self, positions: dict[str, Json]) -> int:
        """The transaction of a commit. Returns the number of rows that were too old to keep."""
        tables = self._tables
        state = tables.state()
        state.serial += 1
        for name, value in positions.items():
            self._require_unmoved(name)
            tables.set_position(name, state.serial, value)
        add_periods(tables, state, self._pending)
        drop_old_periods(tables, state)
        too_old = rows_not_kept(tables, state, self._pending)
        tables.set_state(state)
        with uninterrupted():
            tables.connection.commit()
            self._discard()
            self._seen |= {name: (state.serial, value) for name, value in positions.items()}
            self._uses_positions |= bool(positions)
        return too_old

    def _require_unmoved(self, name: str) -> None:
        serial, _ = self._tables.position(name)
        if serial > self._seen.get(name, (self._serial, None))[0]:
            self._discard()
            raise PositionMoved(
                f"{self._tables.path}: another writer has moved the position {show(name)}, so the "
                "uncommitted rows were discarded; resume from position()"
            )

    def _discard(self) -> None:
        """Forget the rows that wait."""
        self._pending.close()
        self._pending = Pending(self._tables.template, self._tables.tiers)

    def _positions(self, prefix: str) -> dict[str, Json]:
        """The positions whose names begin so. All positions count as read from now on."""
        with self._lock, self._tables.connection.transaction():
            self._serial = self._tables.state().serial
            self._seen.clear()
            return self._tables.positions(prefix)

    @contextlib.contextmanager
    def _view(self) -> Iterator[View]:
        with self._lock:
            self._require_open()
            with self._tables.connection.transaction():
                yield View(self._tables, self._pending)

    def _range(self, since: object, until: object) -> tuple[int | None, int | None]:
        start = instant("since", since, self._fine.zone)
        end = instant("until", until, self._fine.zone)
        if start is not None and end is not None and start >= end:
            raise ValueError(f"since must be before until, got {show(since)} and {show(until)}")
        return start, end

    def between(self, since: object = None, until: object = None) -> TopK:
        """The `TopK` of a range, which includes `since` and not `until`. None is an open end.

        It has this object's own uncommitted rows too. The `recorded` of its `recover()` says how
        much of the range has rows. A range that would cut a period with rows raises `ValueError`,
        which gives the nearest ends that would not.
        """
        start, end = self._range(since, until)
        with self._view() as view:
            total = view.total(view.pieces(start, end))
            coverage = view.coverage(start, end)
        total._note_coverage(coverage.share, coverage.dropped)
        return total

    def series(
        self, keys: Any, since: object = None, until: object = None, *, per: str | None = None
    ) -> Any:
        """One or more keys' totals by period, as an Arrow table.

        Its columns are `start`, `key`, `value`, and the certain bounds `lower` and `upper`.
        A period in which nothing was recorded has no row. By default the periods are the shortest
        that are kept for the whole range.
        """
        import pyarrow as pa

        start, end = self._range(since, until)
        with in_python(("per",)):
            periods = None if per is None else Periods.parse(per, self._fine.zone)
        with self._view() as view:
            found = series_of(view, keys, start, end, periods)
        starts = np.repeat(np.array(found.starts, np.int64), len(found.keys))
        each_key = np.tile(np.arange(len(found.keys)), len(found.starts))
        columns = {
            "start": pa.array(starts, pa.timestamp("us", self._fine.zone or "UTC")),
            "key": key_column(found.keys, self._tables.template.plan).take(each_key),
            "value": found.values.ravel(),
            "lower": found.lower.ravel(),
            "upper": found.upper.ravel(),
        }
        return pa.table(columns)

    def close(self) -> None:
        """Commit, and close the file. If the commit fails, it stays open."""
        self._close()

    def _close(self) -> None:
        """`close`, called from one method down, so that its warning names the user's line."""
        with self._lock:
            if not self._is_open:
                return
            if self._pending and self._uses_positions:
                warnings.warn(
                    "rows are being committed without a position, so resuming from the last one "
                    "would count them twice; call commit() with their position",
                    stacklevel=3,
                )
            self.commit()
            self._release()

    def _release(self) -> None:
        """Close the file, and forget the rows that wait."""
        with self._lock:
            self._is_open = False
            self._discard()
            self._tables.connection.close()

    def _require_open(self) -> None:
        if not self._is_open:
            raise ValueError(f"{self._tables.path}: the history is closed")

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        try:
            if kind is None:
                self._close()
        finally:
            self._release()

    def __reduce__(self) -> tuple[object, ...]:
        raise TypeError("a History cannot be pickled or copied; open its file again")

    def __repr__(self) -> str:
        tables = self._tables
        state = "" if self._is_open else ", closed"
        return f"<History in {tables.path!r}: {written_keep(tables.tiers)}{state}>"


def _require_a_time_each(times: int | None, keys: int) -> None:
    if times is not None and times != keys:
        raise ValueError(f"times and keys differ in length: {times:,} times, {keys:,} keys")


def _checked_name(name: object) -> str:
    if not isinstance(name, str):
        raise TypeError(f"a position's name must be text, got {show(name)}")
    return name


def _plain_positions(positions: object) -> dict[str, Json]:
    """Positions as they will be read back."""
    if positions is None:
        return {}
    if not isinstance(positions, Mapping):
        raise TypeError(f'positions must be a mapping such as {{"feed": 7}}, got {show(positions)}')
    return {
        _checked_name(name): json.loads(json.dumps(value, default=_plain_number, allow_nan=False))
        for name, value in positions.items()
    }


def _plain_number(value: object) -> object:
    if not isinstance(value, np.integer | np.floating):
        raise TypeError(f"a position must be a value that JSON can hold, got {show(value)}")
    return value.item()


History.__module__ = "gpu_sparse"
