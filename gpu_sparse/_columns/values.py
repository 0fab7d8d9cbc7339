"""Users' values as a sketch takes them: exact int64, or finite float64."""

import decimal
import math
import numbers
from typing import NamedTuple

import numpy as np

from .._base import extension
from .._base.checks import show
from .._base.types import Array, Column
from .columns import BadType, BadValue, TooLarge, first_true, is_arrow, is_device, namespace

INT64_MAX = 2**63 - 1
_TIMES: type = np.timedelta64  # NumPy counts these as integers


class Tally(NamedTuple):
    """What bounds the overflow and the rounding that a batch of values can cause."""

    mass: float  #: Σ |value|
    least: float  #: the smallest |value| other than zero, or infinity
    whole: bool  #: whether every value is an integer


def checked(column: Column, integral: bool, uses: int = 1) -> tuple[Array, Tally]:
    """A column of values, converted and summarised. Each value will be added `uses` times."""
    values = convert(column, integral)
    return values, counted(tally(values), column, uses)


def counted(summary: Tally, column: Column, uses: int = 1) -> Tally:
    """Mark integer input as having a step of 1, so that a result that lost units is not exact."""
    if summary.mass * uses >= 2**24 and has_integers(column):
        return summary._replace(least=min(summary.least, 1.0))
    return summary


def convert(column: Column, integral: bool) -> Array:
    """A column of values as a contiguous int64 or float64 array, on the device that holds it."""
    if is_arrow(column):
        raise BadType(f"values must be numbers, got {column.type}", 0)
    if isinstance(column, list) or column.dtype.kind == "O":
        return _from_items(list(column), integral)
    if column.dtype.kind not in "biuf":
        raise BadType(f"values must be real numbers, got an array of {column.dtype}", 0)
    xp = namespace(column)
    if integral and column.dtype.kind == "f":
        _refuse(~xp.isfinite(column), column)
        _refuse((xp.rint(column) != column) | (abs(column) >= np.float64(2**63)), column)
    elif integral and column.dtype.itemsize == 8 and len(column):
        if column.dtype.kind == "u" and int(column.max()) > INT64_MAX:
            _refuse(column > INT64_MAX, column)
        if column.dtype.kind == "i" and int(column.min()) < -INT64_MAX:
            _refuse(column < -INT64_MAX, column)
    return widened(column, integral)


def widened(column: Array, integral: bool) -> Array:
    """Checked values as a contiguous int64 or float64 array."""
    return namespace(column).ascontiguousarray(column, np.int64 if integral else np.float64)


def has_integers(column: Column) -> bool:
    """Whether any value is given as an integer."""
    if isinstance(column, list) or column.dtype.kind == "O":
        return any(issubclass(kind, numbers.Integral) for kind in set(map(type, column)))
    return column.dtype.kind in "iu"


def _refuse(bad: Array, column: Array) -> None:
    """Raise the error for the first value that `bad` marks, if it marks any."""
    if bool(bad.any()):
        position = first_true(bad)
        number(column[position].item(), True, position)


def _from_items(items: list[object], integral: bool) -> Array:
    dtype = np.int64 if integral else np.float64
    if set(map(type, items)) <= ({int} if integral else {int, float}):
        try:
            return convert(np.array(items, dtype), integral)
        except OverflowError:
            pass  # the loop below names the value
    return np.array([number(item, integral, i) for i, item in enumerate(items)], dtype)


def number(item: object, integral: bool, position: int | None) -> float:
    """One value as an int or a float."""
    if not isinstance(item, numbers.Real | decimal.Decimal | np.bool_) or isinstance(item, _TIMES):
        raise BadType(f"values must be real numbers, got {show(item)}", position)
    try:
        finite = math.isfinite(item)
    except OverflowError:
        raise TooLarge(f"value {show(item)} is too large for any dtype", position) from None
    if not finite:
        raise BadValue(f"values must be finite, got {item}", position)
    if not integral:
        return float(item)
    whole = int(item)  # type: ignore[arg-type]
    if whole != item:
        raise BadValue(f"an int64 sketch takes whole numbers, got {item}; use float64", position)
    if abs(whole) > INT64_MAX:
        raise TooLarge(f"value {show(item)} is beyond int64's ±(2**63 - 1)", position)
    return whole


def tally(values: Array) -> Tally:
    """Summarise converted values. Raises if one is NaN or infinite."""
    xp = namespace(values)
    if extension.native and not is_device(values):
        result = Tally(*extension.native.tally(values))
    elif len(values) == 0:
        result = Tally(0.0, math.inf, True)
    else:
        sizes = abs(values.astype(np.float64, copy=False))
        with np.errstate(over="ignore"):
            mass = float(sizes.sum())
        least = float(xp.where(sizes > 0, sizes, math.inf).min())
        result = Tally(mass, least, bool((xp.rint(sizes) == sizes).all()))
    if not math.isfinite(result.mass):
        _refuse(~xp.isfinite(values), values)
    return result


def summing_grid(mass: float) -> float:
    """The `grid` of `split` for values whose sizes add up to `mass`; 0 if it would overflow."""
    return math.ldexp(2.0, math.frexp(mass)[1]) if mass < 2.0**1020 else 0.0


def split(values: Array, grid: float) -> tuple[Array, Array]:
    """Each value as a high part and the rest, which is under 2^-50 of the mass.

    Adding `grid` rounds off the low bits. The high parts then add up exactly in any order, and the
    rests are too small for their own rounding to matter.
    """
    high = (values + grid) - grid
    return high, values - high
