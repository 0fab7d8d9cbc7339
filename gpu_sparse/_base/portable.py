"""Logarithms and exponentials with the same bits on every machine, for sizes that must not vary.

They use only the operations that IEEE 754 rounds exactly, and are good to about 10^-15.
"""

import numpy as np

from .types import Host

LN2 = 0.6931471805599453


def log(x: Host | float) -> Host:
    """The natural logarithm of positive numbers, by the series of atanh."""
    fraction, power = np.frexp(np.asarray(x, np.float64))
    low = fraction < 0.7
    fraction = np.where(low, 2 * fraction, fraction)
    z, series = (fraction - 1) / (fraction + 1), 0.0
    for odd in range(23, 0, -2):
        series = series * z * z + 1 / odd
    return np.asarray(2 * z * series + (power - low) * LN2)


def exp(x: Host | float) -> Host:
    """e^x for x up to 700, by Taylor's series. Below -700, it gives e^-700."""
    x = np.maximum(x, -700.0)
    power = np.rint(x / LN2)
    series: Host | float = 1.0
    for term in range(14, 0, -1):
        series = 1 + series * (x - power * LN2) / term
    return np.asarray(np.ldexp(series, power.astype(np.int32)))
