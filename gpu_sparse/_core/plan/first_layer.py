"""The union bound on the first layer, which sizes `robust`. docs/guarantees.md has the argument.

Decimal arithmetic is correctly rounded, so every machine derives the same d1 from it.
"""

import decimal
import functools
from collections.abc import Iterator
from decimal import Decimal
from fractions import Fraction

#: Keys that an adversary can afford to hash. Only keys wider than this rely on the limit.
MOST_HASHED = 2**64
#: The least size, as a share of a head, of the tail entries that the sets must have room for.
PIECE = Fraction(3, 5)

_CONTEXT = decimal.Context(prec=30, rounding=decimal.ROUND_HALF_EVEN, Emin=-(10**17), Emax=10**17)


def set_size(k: int, n: int, eps: Fraction) -> int:
    """The heads, and a tail of mass k/ε in pieces of 0.6."""
    return min(n, k - (-k // (PIECE * eps)))


def _ranges(most: int) -> Iterator[tuple[int, int]]:
    low = 2
    while low <= most:
        high = min(most, low + low // 16)
        yield low, high
        low = high + 1


@functools.lru_cache(maxsize=256)
def _terms(n: int, most: int, b1: int, loss: Fraction) -> list[tuple[int, int, Decimal, Decimal]]:
    """For each range of sizes s: its ends, a bound on ln C(n, s) / s, and one on KL(ℓ ‖ p_s)."""
    terms = []
    with decimal.localcontext(_CONTEXT):
        share = Decimal(loss.numerator) / loss.denominator
        for low, high in _ranges(most):
            # Key number i meets an earlier key's bucket with probability at most (i - 1) / B1.
            p, divergence = Decimal(high - 1) / (2 * b1), Decimal(0)
            if p < share and high <= b1:
                divergence = share * (share / p).ln() + (1 - share) * ((1 - share) / (1 - p)).ln()
            terms.append((low, high, 1 + (Decimal(min(n, MOST_HASHED)) / low).ln(), divergence))
    return terms


def failure(n: int, most: int, b1: int, d1: int, loss: Fraction) -> Decimal:
    """A bound on the chance that some set of s ≤ `most` keys loses ℓ·d1·s buckets or more.

    It is Σ_s C(n, s)·exp(-s·d1·KL(ℓ ‖ p_s)), with each range of sizes taken at its worst ends.
    """
    total = Decimal(0)
    with decimal.localcontext(_CONTEXT):
        for low, high, entropy, divergence in _terms(n, most, b1, loss):
            if entropy >= d1 * divergence:
                return Decimal(1)
            total += (high - low + 1) * (low * (entropy - d1 * divergence)).exp()
    return min(total, Decimal(1))


@functools.lru_cache(maxsize=256)
def repetitions(n: int, most: int, b1: int, loss: Fraction, allowed: Decimal) -> int | None:
    """The least d1 at which `failure` is at most `allowed`, if there is one."""
    terms = _terms(n, most, b1, loss)
    if not all(divergence for *_, divergence in terms):
        return None
    d1 = max((int(_CONTEXT.divide(entropy, rate)) for *_, entropy, rate in terms), default=1)
    while failure(n, most, b1, d1, loss) > allowed:
        d1 += 1
    return d1
