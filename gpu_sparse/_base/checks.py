"""Checks of scalar arguments, worded the same way everywhere."""

import numbers
import re
import reprlib
from collections.abc import Collection

_SHORT = reprlib.Repr()
_SHORT.maxstring = _SHORT.maxother = _SHORT.maxlong = 60


def show(value: object) -> str:
    """A short, printable form of a user's value for an error message."""
    if isinstance(value, int) and value.bit_length() > 64:
        if value > 0 and value.bit_count() == 1:
            return f"2**{value.bit_length() - 1}"
        if value.bit_length() > 4096:
            return f"an integer of {value.bit_length()} bits"
    return _SHORT.repr(value)


def integer(name: str, value: object, low: int, high: int) -> int:
    """`value` as an int, if it is an integer from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {show(value)}")
    if not low <= int(value) <= high:
        raise ValueError(f"{name} must be from {show(low)} to {show(high)}, got {show(int(value))}")
    return int(value)


def real(name: str, value: object, low: float, high: float) -> float:
    """`value` as a float, if it is a number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {show(value)}")
    if not low <= float(value) <= high:
        raise ValueError(f"{name} must be from {low:g} to {high:g}, got {show(value)}")
    return float(value)


def choice(name: str, value: object, options: Collection[str]) -> str:
    """`value`, if it is one of `options`."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(options)}; got {show(value)}")
    return str(value)


def byte_size(count: float) -> str:
    """A number of bytes in decimal units."""
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"


def amount(text: str, units: dict[str, float], example: str) -> float:
    """A positive number with one of these units."""
    found = re.fullmatch(r"([0-9]{1,15}(?:\.[0-9]{1,9})?) ?([a-z]*)", text.lower())
    if not found or found[2] not in units or not float(found[1]):
        raise ValueError(f"expected an amount such as {example}, got {show(text)}")
    return float(found[1]) * units[found[2]]


def byte_count(text: str) -> int:
    """A size such as 256MB."""
    units: dict[str, float] = {"": 1, "b": 1}
    for power, letter in enumerate("kmgt", 1):
        units |= {letter: 1000**power, f"{letter}b": 1000**power, f"{letter}ib": 1024**power}
    return min(int(amount(text, units, "256MB or 2GB")), 2**44)
