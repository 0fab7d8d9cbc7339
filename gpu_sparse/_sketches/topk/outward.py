"""Sums and products that round away from the truth, so that a bound stays a bound.

Integers are exact, and pass through unchanged. A float that is exact is not widened.
"""

import math

import numpy as np

from ..._base.types import Host

_TINY = 2.0**-1000  # above this, multiplying by a power of two is exact


def two_sum(a: Host, b: Host) -> tuple[Host, Host]:
    """a + b as it rounds, and exactly what that lost."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def add_up(a: Host, b: Host) -> Host:
    """The least number that is at least a + b."""
    if a.dtype.kind == "i":
        return np.asarray(a + b)
    total, lost = two_sum(a, b)
    if not lost.any():  # as for whole numbers
        return np.asarray(total)
    return np.where(lost > 0, np.nextafter(total, np.inf), total)


def add_down(a: Host, b: Host) -> Host:
    """The greatest number that is at most a + b."""
    return np.asarray(0 - add_up(-a, -b))


def scaled(a: Host, factor: float, divide: bool) -> tuple[Host, Host]:
    """a times or over a positive factor, and a bound on how far each result was rounded."""
    result = a / factor if divide else a * factor
    if a.dtype.kind == "i":
        return result, np.zeros_like(result)
    exact = a == 0
    if math.frexp(factor)[0] == 0.5:
        exact |= abs(result) > _TINY
    elif not divide and factor % 1 == 0:
        exact |= (np.rint(a) == a) & (abs(result) < 2**53)
    return result, np.where(exact, 0, np.spacing(abs(result)))
