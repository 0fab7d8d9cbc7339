"""The chance that tables lack the property P(t, θ) of docs/proof.md.

It is at most Σ_u C(n, u)·C(u, min(t, u))·exp(-D·u·KL(θ ‖ p_u)) over the sizes u ≥ 2 of a set. Sizes
go in ranges, each bounded by its worst ends. The planner searches with `Property`, in floats whose
bits are the same everywhere, and `certified` then bounds the same sum with outward rounding.
"""

import decimal
import functools
from decimal import Decimal
from fractions import Fraction

import numpy as np

from ..._base.portable import exp, log
from ..._base.types import Host

THETAS = 2**20  #: θ is a whole number of parts in this many
_UP, _DOWN = (
    decimal.Context(prec=25, rounding=rounding, Emin=-(10**17), Emax=10**17)
    for rounding in (decimal.ROUND_CEILING, decimal.ROUND_FLOOR)
)


@functools.lru_cache(maxsize=64)
def _ranges(n: int, t: int) -> list[tuple[int, int, Fraction, Fraction]]:
    """Each range's ends, the share of a set in T that has most entropy, and the most cells
    of T that a set's keys can meet, on average.
    """
    ranges, low = [], 2
    while low <= n:
        high = min(n, low + low // 32 if t // 2 <= low <= 16 * t else low + low // 4)
        high = min(n, 4 * low) if low > 256 * t else high
        share = min(max(Fraction(1, 2), Fraction(min(t, high), high)), Fraction(min(t, low), low))
        # Key j meets the cell of at most min(j - 1, t) keys of T.
        met = min(t, high - 1)
        ranges.append((low, high, share, Fraction(met * (2 * high - met - 1), 2 * high)))
        low = high + 1
    return ranges


def largest_cell(cells: int) -> Fraction:
    """The greatest share of all keys that one cell has."""
    return Fraction(-(-(2**32) // cells), 2**32)


class Property:
    """P(t, ·) for n keys, in floating point."""

    def __init__(self, n: int, t: int) -> None:
        ranges = _ranges(n, t) or _ranges(2, t)
        self._low, _, share, self._met = (
            np.array(part, float) for part in zip(*ranges, strict=True)
        )
        choices = -share * log(share) - (1 - share) * log(np.maximum(1 - share, 1e-300))
        self._entropy = 1 + log(max(n, 2) / self._low) + choices
        self._sizes = log(np.array([float(last - first + 1) for first, last, *_ in ranges]))

    def _divergence(self, cells: int, thetas: Host) -> Host:
        """KL(θ ‖ p_u), with a row for each θ; next to nothing where θ is not above p_u."""
        theta, (p, log_p, log_rest) = np.asarray(thetas)[..., None] / THETAS, self._chances(cells)
        own = theta * log(theta) + (1 - theta) * log(1 - theta)
        return np.where(
            theta > p, np.maximum(own - theta * log_p - (1 - theta) * log_rest, 1e-30), 1e-30
        )

    def _chances(self, cells: int) -> tuple[Host, Host, Host]:
        p = np.minimum(self._met * float(largest_cell(cells)), 0.999)
        return p, log(p), log(1 - p)

    def tables(self, cells: int, thetas: Host, failure: float) -> Host:
        """For each θ, enough tables: each range is allowed an equal part of `failure`."""
        needed = self._entropy + (self._sizes + log(len(self._low) / failure)) / self._low
        return np.asarray(np.ceil((needed / self._divergence(cells, thetas)).max(axis=1)))

    def least_theta(self, tables: int, cells: int, failure: float) -> int:
        """The least θ at which the sum is a little under `failure`, or else the greatest."""
        low, high = 0, THETAS - 1
        while high - low > 1:
            thetas = np.unique(np.arange(1, 33) * (high - low) // 32 + low).clip(low + 1)
            each = self._entropy - tables * self._divergence(cells, thetas)
            sums = exp(np.minimum(self._sizes + self._low * each, 0)).cumsum(axis=1)[:, -1]
            at = min(int((sums > 0.999 * failure).sum()), len(thetas) - 1)
            low, high = int(thetas[at - 1]) if at else low, int(thetas[at])
        return high


def _bounded(context: decimal.Context, number: Fraction | int) -> Decimal:
    return context.divide(number.numerator, number.denominator)


def _times_log(factor: Fraction, number: Fraction) -> Decimal:
    """At least factor · ln(number), for a factor of either sign. `ln` is within half a unit."""
    if not factor:
        return Decimal(0)
    if factor < 0:
        factor, number = -factor, 1 / number
    logarithm = _UP.next_plus(_UP.ln(_bounded(_UP, number)))
    return _UP.multiply(_bounded(_UP if logarithm > 0 else _DOWN, factor), logarithm)


@functools.lru_cache(maxsize=64)
def certified(n: int, t: int, tables: int, cells: int, theta: Fraction) -> Decimal:
    """An upper bound on the chance that P(t, θ) fails. Every operation rounds towards safety."""
    total = Decimal(0)
    for low, high, share, met in _ranges(n, t):
        if (p := met * largest_cell(cells)) >= theta:
            return Decimal(1)
        entropy = (Fraction(1), Fraction(n, low)), (-share, share), (share - 1, 1 - share)
        divergence = (-tables * theta, theta / p), (tables * (theta - 1), (1 - theta) / (1 - p))
        each = functools.reduce(
            _UP.add, (_times_log(*term) for term in (*entropy, *divergence)), Decimal(1)
        )
        if each >= 0:
            return Decimal(1)
        term = _UP.next_plus(_UP.exp(max(_UP.multiply(each, low), Decimal(-(10**4)))))
        total = _UP.add(total, _UP.multiply(high - low + 1, term))
    return min(total, Decimal(1))
