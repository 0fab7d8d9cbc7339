"""Times as Python's users give them, in microseconds from 1970 in UTC."""

import datetime
import numbers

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


def quick_range(given: object, zone: str | None) -> tuple[int, int, int | None] | None:
    """The first and last of some times, and their count or None for one; if that is quick to see.

    It vouches for nothing: a caller must find both within a period that is known to be good.
    """
    if type(given) is int or type(given) is float:
        return _epoch_range(given, given, None)
    array = given if type(given) is np.ndarray else _plain_array(given)
    if array is None or array.ndim != 1 or not len(array):
        return None
    if array.dtype.kind in "iuf":
        return _epoch_range(_least(array).item(), _greatest(array).item(), len(array))
    if array.dtype.kind != "M" or not array.dtype.isnative or (zone and not _has_zone(given)):
        return None
    unit, step = np.datetime_data(array.dtype)
    if unit not in _IN_1000:
        return None
    ticks, scale = array.view(np.int64), step * _IN_1000[unit]
    return int(_least(ticks)) * scale // 1000, int(_greatest(ticks)) * scale // 1000, len(array)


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


def _epoch_range(
    first: float, last: float, count: int | None
) -> tuple[int, int, int | None] | None:
    for limit, scale in _UNITS:
        if 0 <= first < limit:
            if last >= limit:
                return None
            if type(first) is int:
                return int(first) * scale // 1000, int(last) * scale // 1000, count
            return int(first * (scale / 1000)), int(last * (scale / 1000)), count
    return None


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
    limits, scales = np.array(_UNITS, np.float64).T
    scale = scales[np.searchsorted(limits, sizes, side="right")]
    if epochs.dtype.kind == "f":
        micros = np.floor(epochs * (scale / 1000)).astype(np.int64)
    else:
        whole = epochs.astype(np.int64)
        micros = np.where(scale == 1, whole // 1000, whole * (scale / 1000).astype(np.int64))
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
