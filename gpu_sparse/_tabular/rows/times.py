"""Columns of times, as microseconds from 1970 in UTC."""

import datetime
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ..._base import extension
from ..._base.checks import show
from ..._base.messages import Text, option
from ..._base.types import Column, Host
from ..._columns.keys.ragged import Ragged
from ..errors import Ambiguous, BadRows, OptionError
from ..spec import GAPS, Spec
from . import time_forms, zones
from .time_forms import DATE, LOCAL, NUMBER, UNREAD, UNSETTLED, ZONED

_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_CLEAR = 631_152_000, 4_102_444_800  # 1990 and 2100, in which an epoch can have only one unit
YEARS = -62_104_060_800, 253_370_764_800  # from the year 2 to 9999
_DIGITS = [(1900 * 10**more, 2100 * 10**more) for more in (4, 6, 8, 10)]  # as in 20260203


def _texts(text: Ragged, rows: Host) -> list[str]:
    return [text.item(row).decode(errors="replace").strip() for row in rows.tolist()]


def parse(text: Ragged, order: str | None = None, pattern: str | None = None) -> Host:
    """Three rows: each cell's seconds, or its number; the millionths beyond that; and its form."""
    parts = np.zeros((3, len(text)), np.int64)
    if extension.native and not pattern:
        extension.native.parse_times(text.offsets, text.data, parts)
    if len(rows := np.flatnonzero(parts[2] == UNREAD)):
        cells = _texts(text, rows)
        if pattern:
            times = [time_forms.read_by_pattern(cell, pattern) for cell in cells]
        else:
            times = [time_forms.read(cell, order) for cell in cells]
        parts[:, rows] = np.array(times, np.int64).T
    return parts


def _typed_parts(column: Column) -> Host | None:
    """`parse` for an Arrow column of times or numbers. None if it must be read as text."""
    import pyarrow as pa

    is_date = pa.types.is_date(column.type)
    column = column.cast(pa.timestamp("ms")) if is_date else column
    kind, valid = column.type, column.is_valid().to_numpy(zero_copy_only=False)
    if pa.types.is_timestamp(kind):
        scale = _PER_SECOND[kind.unit]
        seconds, rest = np.divmod(column.cast(pa.int64()).fill_null(0).to_numpy(), scale)
        form = DATE if is_date else ZONED if kind.tz else LOCAL
        return np.stack([seconds, rest * 10**6 // scale, valid * form])
    if pa.types.is_floating(kind):
        numbers = column.cast(pa.float64()).fill_null(0).to_numpy()
        valid &= abs(numbers) < 2.0**63
        whole, rest = np.divmod(np.where(valid, numbers, 0), 1)
        millionths = np.minimum(np.rint(rest * 1e6), 999_999)
        return np.stack([whole, millionths, valid * NUMBER]).astype(np.int64)
    if kind == pa.int64():
        return np.stack([column.fill_null(0).to_numpy(), 0 * valid, valid * NUMBER])
    if pa.types.is_nested(kind) or pa.types.is_duration(kind):
        raise Ambiguous(f"a column of {kind} cannot be read as times", 0)
    return None


def _as_text(columns: Sequence[Column]) -> Ragged:
    """Columns as one of text, with a blank between their cells."""
    if len(columns) == 1 and isinstance(columns[0], Ragged):
        return columns[0]
    import pyarrow as pa
    import pyarrow.compute as pc

    arrays = (each.to_arrow(text=True) if isinstance(each, Ragged) else each for each in columns)
    try:
        texts = [array.cast(pa.string()).fill_null("") for array in arrays]
    except pa.ArrowException:
        raise Ambiguous("a column of this type cannot be read as times", 0) from None
    return Ragged.of_arrow(pc.binary_join_element_wise(*texts, " "))


def are_empty(columns: Sequence[Column]) -> Host:
    """Which rows have an empty cell in any of these columns."""
    empty = np.zeros(len(columns[0]), bool)
    for column in columns:
        if not isinstance(column, Ragged) and "string" not in str(column.type):
            empty |= column.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)
            continue
        text = _as_text([column])
        short = np.flatnonzero(np.diff(text.offsets) <= max(map(len, GAPS)))
        empty[short] |= np.array([cell in GAPS for cell in _texts(text, short)], bool)
    return empty


class TimeReader:
    """Reads one file's times, from one column or from a date and a time of day."""

    def __init__(
        self,
        spec: Spec,
        needs_clock: bool,
        inferred: dict[str, Any],
        noun: str = "time",
        whole_file: Callable[[], Iterable[Sequence[Column]]] = tuple,
    ) -> None:
        """Errors call a cell the `noun`. The order of day and month is kept in `inferred`.

        `whole_file` gives these columns again from the start, if that can be done.
        """
        self._spec = spec
        self._needs_clock = needs_clock
        self._inferred = inferred
        self._noun = noun
        self._whole_file = whole_file

    def instants(self, columns: Sequence[Column], lenient: bool = False) -> tuple[Host, Host]:
        """The times, and which cells are times at all. Unless it is `lenient`, all must be.

        Those that name no zone are in `spec.zone`, or else in UTC.
        """

        def refuse(mask: Host, problem: Text, whole_file: bool = False) -> None:
            if mask.any():
                row = int(mask.argmax())
                (cell,) = _texts(_as_text([column[row : row + 1] for column in columns]), _FIRST)
                message = f"the {self._noun} {show(cell)} " + problem
                raise (
                    Ambiguous(message, row)
                    if whole_file
                    else BadRows.among(mask, lambda _: message)
                )

        parts = self._parts(columns)
        seconds, millionths, forms = parts
        cure = "; give its form with " + option("time_format")
        refuse(forms == UNSETTLED, "could have its day or its month first" + cure, whole_file=True)
        if not lenient:
            pattern = self._spec.time_format
            unread = f"does not fit {show(pattern)}" if pattern else "is in no known form" + cure
            refuse(forms == UNREAD, unread)
        if (forms == NUMBER).any():
            both = self._read_digits(parts)
            problem = "could be an epoch, or a date and an hour; say which with "
            refuse(both, problem + option("time_unit") + " or " + option("time_format"), True)
            unclear = self._read_epochs(parts)
            forms[unclear] = UNREAD
            if not lenient:
                refuse(
                    unclear,
                    "is a number whose unit is not clear; give it with " + option("time_unit"),
                )
        if self._needs_clock:
            problem = "is a date with no time of day, so it cannot be cut finer than days"
            advice = "; " + option("time") + " may be given for each of two columns"
            refuse(forms == DATE, problem + advice, True)
        is_time = forms != UNREAD
        far = is_time & ((seconds < YEARS[0]) | (seconds >= YEARS[1]))
        refuse(far, "is outside the years 2 to 9998")

        micros = seconds * is_time * 10**6 + millionths
        spec, local = self._spec, (forms == LOCAL) | (forms == DATE)
        if spec.zone and local.any():
            first, last = zones.from_local(micros, spec.zone)
            if not (spec.daily or spec.odd_rows == "keep"):
                advice = "; " + option("odd_rows", "keep") + " takes the first"
                refuse((forms == LOCAL) & (first != last), f"comes twice in {spec.zone}" + advice)
            micros = np.where(local, first, micros)
        return micros, is_time

    def _parts(self, columns: Sequence[Column]) -> Host:
        pattern = self._spec.time_format
        if len(columns) == 1 and not isinstance(columns[0], Ragged):
            typed = _typed_parts(columns[0])
            if typed is not None and not (pattern and (typed[2] == NUMBER).any()):
                return typed
        text = _as_text(columns)
        parts = parse(text, self._inferred.get("order"), pattern)
        if (parts[2] == UNSETTLED).any():
            texts = (_as_text(each) for each in self._whole_file())
            if order := _order_in(text) or next(filter(None, map(_order_in, texts)), None):
                self._inferred["order"] = order
                parts = parse(text, order)
        return parts

    def _read_digits(self, parts: Host) -> Host:
        """Turn numbers such as 20260203 into times. Returns those that could be epochs too."""
        seconds, millionths, forms = parts
        both = np.zeros(len(seconds), bool)
        if self._spec.time_unit:
            return both
        could_be = np.any([(low <= seconds) & (seconds < high) for low, high in _DIGITS], axis=0)
        if len(rows := np.flatnonzero(could_be & (forms == NUMBER) & (millionths == 0))):
            distinct, places = np.unique(seconds[rows], return_inverse=True)
            times = np.array(list(map(time_forms.read_digits, distinct.tolist())))[places]
            rows, times = rows[times[:, 2] != UNREAD], times[times[:, 2] != UNREAD]
            is_epoch = (_CLEAR[0] <= seconds[rows]) & (seconds[rows] < _CLEAR[1])
            both[rows] = is_epoch & (seconds[rows] >= 1990 * 10**6)
            parts[:, rows[~is_epoch]] = times[~is_epoch].T
        return both

    def _read_epochs(self, parts: Host) -> Host:
        """Turn numbers into seconds. Returns those whose unit is not clear."""
        seconds, millionths, forms = parts
        unit, numbers = self._spec.time_unit, forms == NUMBER
        scales = np.where(numbers, _PER_SECOND.get(unit or "", 0), 1)
        for scale in () if unit else _PER_SECOND.values():
            whole = seconds // scale
            scales[numbers & (whole >= _CLEAR[0]) & (whole < _CLEAR[1])] = scale
        unclear = scales == 0
        scales[unclear] = 1
        seconds[:], rest = np.divmod(seconds, scales)
        millionths[:] = (rest * 10**6 + millionths) // scales
        return np.asarray(unclear)


_FIRST = np.zeros(1, np.int64)


def _order_in(text: Ragged) -> str | None:
    """The order of day and month that the first cell to show one does."""
    cells = _texts(text, np.arange(len(text)))
    return next(filter(None, map(time_forms.order_shown, cells)), None)


def instant(text: str, spec: Spec) -> int:
    """One time that a user gave. Raises `ValueError` if it is none."""
    cell = Ragged.of_items([text.strip().encode(errors="replace")])
    if parse(cell)[2, 0] == UNSETTLED and not _order_in(cell):
        raise OptionError(f"{show(text)} could have its day or month first; write it as 2026-02-03")
    try:
        return int(TimeReader(spec, False, {}).instants([cell])[0][0])
    except (BadRows, Ambiguous):
        raise OptionError(
            f"the time {show(text)} is not clear, as 2026-02-03T10:00:00Z is"
        ) from None


def is_midnight(micros: int, zone: str | None) -> bool:
    """Whether a day begins at this time, in UTC or on a zone's clocks."""
    around = np.array([micros - 1, micros])
    before, at = (zones.to_local(around, zone) if zone else around) // zones.DAY
    return bool(before < at)


def written(micros: int, zone: str | None = None) -> str:
    """A time in ISO 8601: in UTC, or by a zone's clocks with their offset."""
    offset = int(zones.offsets(np.array([micros]), zone)[0]) if zone else 0
    clock = datetime.timezone(datetime.timedelta(microseconds=offset))
    time = (zones.EPOCH + datetime.timedelta(microseconds=micros)).astimezone(clock)
    return time.isoformat().replace("+00:00", "Z")
