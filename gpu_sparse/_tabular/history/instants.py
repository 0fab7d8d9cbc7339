"""Times as Python's users give them, in microseconds from 1970 in UTC."""

import datetime
import numbers
from typing import NamedTuple

import numpy as np

from ..._base.checks import show
from ..._base.types import Column, Host
from ..._columns.columns import BadItem, BadType, BadValue, first_true, is_arrow, is_device
from ..rows import times
from ..spec import Spec

#: An epoch is in the first unit under whose limit it is: (limit, microseconds in 1,000 of it).
_UNITS = ((3 * 10**11, 10**9), (3 * 10**14, 10**6), (3 * 10**17, 10**3), (2**63, 1))
_IN_1000 = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_FIRST, _LAST = (seconds * 10**6 for seconds in times.YEARS)
_least, _greatest = np.minimum.reduce, np.maximum.reduce


class Ticks(NamedTuple):
    """Good times in one unit, whose first and last are known."""

    array: Host | None  #: None for a single time
    scale: int  #: the microseconds in 1,000 of them
    first: int  #: in microseconds, like the next
    last: int

    def microseconds(self) -> Host:
        """A copy of the times."""
        if self.array is None:
            return np.array([self.first])
        return _scaled(self.array, self.scale)


def _scaled(ticks: Host, scale: Host | int) -> Host:
    if ticks.dtype.kind == "f":
        return np.floor(ticks * (scale / 1000)).astype(np.int64)
    whole = ticks.astype(np.int64, copy=False)
    if isinstance(scale, int):
        return whole // 1000 if scale == 1 else whole * (scale // 1000)
    return np.where(scale == 1, whole // 1000, whole * (scale // 1000))


def ticks_of(given: object, zone: str | None) -> Ticks | None:
    """Some times, if they are plain numbers or timestamps that a glance shows to be good."""
    if type(given) is int or type(given) is float:
        return _epochs(None, given, given)
    array = given if type(given) is np.ndarray else _plain_array(given)
    if array is None or array.ndim != 1 or not len(array) or not array.dtype.isnative:
        return None
    if array.dtype.kind in "iu" or array.dtype == np.float64:
        return _epochs(array, _least(array).item(), _greatest(array).item())
    if array.dtype.kind != "M" or (zone and not _has_zone(given)):
        return None
    unit, step = np.datetime_data(array.dtype)
    if unit not in _IN_1000 or step != 1:
        return None
    array = array.view(np.int64)
    return _ticks(array, _IN_1000[unit], int(_least(array)), int(_greatest(array)))


def _epochs(array: Host | None, first: float, last: float) -> Ticks | None:
    for limit, scale in _UNITS:
        if first < limit:
            return _ticks(array, scale, first, last) if last < limit else None
    return None


def _ticks(array: Host | None, scale: int, first: float, last: float) -> Ticks | None:
    if not first >= 0:
        return None
    if type(first) is int:
        ticks = Ticks(array, scale, first * scale // 1000, int(last) * scale // 1000)
    else:
        ticks = Ticks(array, scale, int(first * (scale / 1000)), int(last * (scale / 1000)))
    return ticks if ticks.last < _LAST else None


def _has_zone(column: object) -> bool:
    kind = getattr(column, "dtype", None) or getattr(column, "type", None)
    return bool(getattr(kind, "tz", None) or getattr(kind, "time_zone", None))


def _plain_array(column: Column) -> Host | None:
    """The NumPy form of a pandas, Polars or Arrow column. A missing time is NaN or NaT in it."""
    package = type(column).__module__.partition(".")[0]
    if package not in ("pandas", "polars", "pyarrow") or not hasattr(column, "__len__"):
        return None
    if package == "pandas" and hasattr(column, "dtype") and hasattr(column.dtype, "tz"):
        return np.asarray(column.to_numpy(f"datetime64[{column.dtype.unit}]"))
    return np.asarray(column)


def microseconds(given: object, zone: str | None) -> tuple[Host, bool]:
    """Some times, and whether it was a single one. Those that name no zone are in `zone`."""
    single = isinstance(given, str | numbers.Number | datetime.date | np.datetime64)
    column = _as_column([given] if single else given)
    if isinstance(column, np.ndarray):
        found = _from_epochs(column)
    elif not len(column):
        found = np.zeros(0, np.int64)
    else:
        found = _from_arrow(column, zone)
    return found, single


def instant(name: str, given: object, zone: str | None) -> int | None:
    """One end of a range, or None if it is open."""
    if given is None:
        return None
    try:
        found, single = microseconds(given, zone)
    except BadItem as error:
        raise type(error)(f"{name}: " + error.problem, None) from None
    if not single:
        raise TypeError(f"{name} must be one time or None, got {show(given)}")
    return int(found[0])


def _as_column(given: Column) -> Column:
    """Numbers as a NumPy array, and anything else in Arrow."""
    given = given.get() if is_device(given) else given
    if isinstance(given, np.ndarray) and given.ndim != 1:
        raise ValueError(f"times must be one-dimensional, got shape {given.shape}")
    if type(given) is np.ndarray and given.dtype.kind in "iuf":
        return given
    import pyarrow as pa

    if isinstance(given, list | tuple) and given and isinstance(given[0], np.datetime64):
        given = np.array(given)
    if isinstance(given, np.ndarray) and given.dtype.kind == "M":
        given = given.astype("M8[us]")
    try:
        column = given.to_arrow() if hasattr(given, "to_arrow") else given
        column = column if is_arrow(column) else pa.array(column)
    except (pa.ArrowException, TypeError, OverflowError):
        problem = f"times must be all datetimes, all text or all numbers, got {show(given)}"
        raise BadType(problem, None) from None
    column = column.combine_chunks() if hasattr(column, "chunks") else column
    if column.null_count:
        missing = column.is_null().to_numpy(zero_copy_only=False)
        raise BadValue("a time is missing", first_true(missing))
    is_number = pa.types.is_integer(column.type) or pa.types.is_floating(column.type)
    return column.to_numpy() if is_number else column


def _from_epochs(epochs: Host) -> Host:
    """Seconds from 1970; or milliseconds, microseconds or nanoseconds, as their size shows."""
    if epochs.dtype.kind == "f" and epochs.dtype.itemsize < 8:
        raise BadType(f"times in {epochs.dtype} have lost their seconds; use float64", None)
    sizes = abs(epochs.astype(np.float64))
    if (unreadable := ~(sizes < 2.0**63)).any():
        position = first_true(unreadable)
        raise BadValue(f"{epochs[position]} is not a time", position)
    limits, scales = zip(*_UNITS, strict=True)
    units = np.searchsorted(np.array(limits, np.float64), sizes, side="right")
    micros = _scaled(epochs, np.take(scales, units))
    if (far := (micros < _FIRST) | (micros >= _LAST)).any():
        position = first_true(far)
        raise BadValue(f"the time {epochs[position]} is outside the years 2 to 9998", position)
    return np.asarray(micros)


def _from_arrow(column: Column, zone: str | None) -> Host:
    try:
        return times.TimeReader(Spec(zone=zone), False, {}).instants([column])[0]
    except BadValue as error:
        cause = str(error.problem).rsplit("; ", 1)[0]  # the advice is about the command's flags
        advice = "; a time such as 2026-02-03T10:00:00Z is clear"
        raise BadValue(cause + advice, error.position) from None
