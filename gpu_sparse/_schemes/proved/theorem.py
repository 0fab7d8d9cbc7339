"""The theorem of docs/proof.md with a plan's numbers, and the fewest rows for which it holds."""

import bisect
import dataclasses
import functools
import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ..._base.checks import show
from ..._core.plan.theory import Proof
from .block import finding_lanes
from .union_bound import THETAS, Property, certified

FAILURE = 1e-12
SLACK = Fraction(1, 1024)  #: q is this share below ε/(1 + ε), which lets the rounds stop
_GRID = 96


class Sizes(NamedTuple):
    """The tables, and the cells in each, that find keys and that weigh them."""

    finding_tables: int
    finding_cells: int
    weighing_tables: int
    weighing_cells: int


def most_q(eps: Fraction) -> Fraction:
    """The greatest q that the theorem allows."""
    return eps / (1 + eps) / (1 + SLACK)


def loss(theta: Fraction, tables: int, bad: int) -> Fraction:
    """Lemma 2's share of ‖h‖₁, for errors that show in `bad` of the tables; 1 if it gives none."""
    return theta * tables / (bad - theta * tables) if bad > 2 * theta * tables else Fraction(1)


@dataclasses.dataclass(frozen=True)
class Claim:
    """Some tables have P(t, θ), except with probability `failure`. That bounds a `loss`."""

    t: int
    tables: int
    cells: int
    theta: float
    failure: float
    loss: float


@dataclasses.dataclass(frozen=True)
class Theorem(Proof):
    """What is proved of a `proved` plan, for random permutations. It has no first layer."""

    k: int
    eps: float
    claims: tuple[Claim, ...]  #: for finding k keys, for weighing 2k, and for weighing k
    q: float  #: the sum of their losses: each round leaves at most this share of the error
    failure: float  #: the sum of theirs
    holds: bool  #: whether q is small enough for the bound of 1 + eps
    dtype: str = dataclasses.field(default="float64", compare=False, repr=False)

    def _arithmetic(self) -> list[str]:
        """The lines that say for which updates the sums are exact, as the theorem needs."""
        if self.dtype == "int64":
            return ["It needs exact sums, which int64 gives while |x|_1 < 2^61."]
        bits = 24 if self.dtype == "float32" else 51
        return [
            f"It needs exact sums. In {self.dtype} the updates must be whole numbers whose sizes, "
            f"cancelled or not,",
            f"add up to less than 2^{bits}. Otherwise rounding can lose any key; use int64.",
        ]

    def __str__(self) -> str:
        if not self.holds:
            return (
                f"Not proved: these sizes void the theorem. It needs q under "
                f"{self.eps / (1 + self.eps):.4f}, and the union bound gives "
                f"q = {min(self.q, 1):.4f}."
            )
        names = zip(("Finding", "Weighing", "Weighing"), self.claims, strict=True)
        return "\n".join(
            [
                f"Theorem. If the ciphers are random permutations, then except with probability "
                f"{self.failure:.2g},",
                f"for every x on {show(self.keys)} keys, recover() returns at most "
                f"{self.k:,} entries with",
                f"    |x^ - x|_1 <= {1 + self.eps:g} * |x - x_k|_1.",
                *self._arithmetic(),
                *(
                    f"{name}: {c.tables:,} tables of {c.cells:,} cells have P({c.t:,}, "
                    f"{c.theta:.4f}), and lose {c.loss:.4f} of the error."
                    for name, c in names
                ),
                f"So q = {self.q:.4f}, under eps / (1 + eps) = {self.eps / (1 + self.eps):.4f}.",
            ]
        )


def _uses(k: int, sizes: Sizes) -> list[tuple[int, int, int, int]]:
    """For each use of Lemma 2: t, the tables, their cells, and those that an error shows in."""
    finding, weighing = (*sizes[:2], sizes[0] - 1), (*sizes[2:], (sizes[2] + 1) // 2)
    return [(k, *finding), (2 * k, *weighing), (k, *weighing)]


_property = functools.lru_cache(maxsize=16)(Property)


@functools.lru_cache(maxsize=256)
def _theta(n: int, t: int, tables: int, cells: int, failure: float) -> Fraction:
    return Fraction(_property(n, t).least_theta(tables, cells, failure / 3), THETAS)


def _q(k: int, n: int, sizes: Sizes, failure: float) -> Fraction:
    losses = (loss(_theta(n, t, d, b, failure), d, bad) for t, d, b, bad in _uses(k, sizes))
    return sum(losses, Fraction(0))


def theorem(k: int, n: int, eps: Fraction, sizes: Sizes, failure: float) -> Theorem:
    """The least q that the union bound gives these sizes, at this chance of failure."""
    claims = []
    for t, tables, cells, bad in _uses(k, sizes):
        theta = _theta(n, t, tables, cells, failure)
        chance = math.nextafter(float(certified(n, t, tables, cells, theta)), 2)
        claims.append(
            Claim(t, tables, cells, float(theta), chance, float(loss(theta, tables, bad)))
        )
    q, total = _q(k, n, sizes, failure), math.nextafter(math.fsum(c.failure for c in claims), 4)
    holds = q <= most_q(eps) and total < failure
    return Theorem(n, None, None, k, float(eps), tuple(claims), float(q), total, holds)


@functools.lru_cache(maxsize=64)
def fewest_rows(k: int, n: int, bits: int, eps: Fraction) -> Sizes:
    """The best on a grid of cells and of θ, and then as few weighing cells as still do."""
    target, one, two = most_q(eps), _property(n, k), _property(n, 2 * k)
    thetas = np.arange(1, _GRID + 1) * int(target * THETAS * 2 / 5) // _GRID
    shares, finding, weighing = thetas / THETAS, [], []
    for step in range(8 * (4 * k).bit_length(), 8 * ((4 * k).bit_length() + 12)):
        if (cells := (8 + step % 8) << step // 8 >> 3) > 2**26:
            break
        for_k = one.tables(cells, thetas, FAILURE / 4)
        tables, column = np.maximum(for_k, 3), np.full(_GRID, cells)
        lost = shares / (1 - 1 / tables - shares)
        finding.append([tables * cells * finding_lanes(bits, cells), lost, tables, column])
        tables = two.tables(cells, thetas, FAILURE / 4) // 2 * 2 + 1
        smaller = shares[np.minimum((for_k > tables[:, None]).sum(axis=1), _GRID - 1)]
        lost = np.add(*(2 * share / (1 + 1 / tables - 2 * share) for share in (shares, smaller)))
        weighing.append([tables * cells, lost, tables, column])
    too_large = ValueError(f"k={k} and eps={float(eps)} need too many rows to be proved; lower k")
    if not finding:
        raise too_large
    finds, weighs = np.concatenate(finding, axis=1), np.concatenate(weighing, axis=1)
    finds = finds[:, np.lexsort(finds[:2])]  # by loss; then keep only those that save rows
    finds = finds[:, finds[0] <= np.minimum.accumulate(finds[0])]
    partners = np.searchsorted(finds[1], float(target) * (1 - 1e-9) - weighs[1]) - 1
    best = int(np.where(partners < 0, np.inf, weighs[0] + finds[0, partners]).argmin())
    sizes = Sizes(*map(int, (*finds[2:, partners[best]], *weighs[2:, best])))
    if max(sizes.finding_tables, sizes.weighing_tables) > 2**20:
        raise too_large

    def enough(cells: int) -> bool:
        return _q(k, n, sizes._replace(weighing_cells=cells), FAILURE) <= target

    choices = range(
        sizes.weighing_cells // 2, sizes.weighing_cells + 1, 1 + sizes.weighing_cells // 512
    )
    least = bisect.bisect_left(choices, True, key=enough)
    sizes = sizes._replace(weighing_cells=choices[least]) if least < len(choices) else sizes
    if not theorem(k, n, eps, sizes, FAILURE).holds:
        raise too_large
    return sizes
