"""What chance alone does to the median of a key's cells, when all n keys get the chance."""

import functools
import math

import numpy as np

from ...._base.types import Host
from ...._core.decode.intervals import MISSES

_MARGIN = 1.15  # the keys that were found have taken some of the noise with them
_FALSE_SHARE = 0.01  # of the keys that are listed


@functools.lru_cache(maxsize=16)
def _tails(cells: int, tables: int) -> tuple[Host, Host]:
    """Falling numbers of large cells, and the chance that a key's median is among so many."""
    steps = np.concatenate([np.geomspace(1, cells, 96), np.linspace(1, cells, 32)])
    above, counts = np.unique(steps.astype(int))[::-1], np.arange((tables + 1) // 2, tables + 1)
    ways, one_sign = (
        [math.log(math.comb(tables, count)) for count in counts.tolist()],
        above[:, None] / cells / 2,
    )
    terms = ways + counts * np.log(one_sign) + (tables - counts) * np.log1p(-one_sign)
    return above, np.clip(2 * np.exp(terms).sum(axis=1), 1e-300, 1)


class Chance:
    """The size of an absent key's median, from a sample of the cells that it draws from.

    If a share q of the cells is larger than τ, the median is when most of the key's cells are, with
    one sign: a binomial tail in q / 2.
    """

    def __init__(self, sizes: Host, tables: int, n: int) -> None:
        """`sizes` are the magnitudes of the cells, in rising order."""
        above, self._tail = _tails(len(sizes), tables)
        self._sizes, self._n = sizes[len(sizes) - above], n
        self.deviation = float(sizes[len(sizes) // 2]) / 0.6745  #: of a cell, were it Gaussian

    def share_above(self, sizes: Host) -> Host:
        """The share of absent keys whose medians reach each size."""
        return np.asarray(np.exp(np.interp(sizes, self._sizes, np.log(self._tail), 0, -700)))

    def level(self, allowed: float) -> float:
        """The size that only `allowed` absent keys are expected to pass."""
        return float(np.interp(-math.log(allowed / self._n), -np.log(self._tail), self._sizes))

    def bar(self, sizes: Host) -> float:
        """A size above which hardly any of these keys is absent, after Benjamini and Hochberg."""
        ordered = np.sort(sizes)[::-1]
        passing = self._n * self.share_above(ordered) <= _FALSE_SHARE * np.arange(1, len(sizes) + 1)
        return self.level(_FALSE_SHARE * (1 + np.flatnonzero(passing).max(initial=0)))

    def half_widths(self, sizes: Host) -> Host:
        """Intervals for keys that were chosen for reaching these sizes.

        A key reaches v with an error e if its own size is v - e, and small keys far outnumber large
        ones. So each error is weighted by how many keys are large enough to make do with it.
        """
        ordered = np.sort(sizes)
        knots = np.unique(ordered[np.linspace(0, len(ordered) - 1, 64).astype(int)])
        errors, shares = self._sizes, -np.diff(self._tail, append=0)

        def larger(size: Host) -> Host:
            found = len(ordered) - np.searchsorted(ordered, size)
            return np.asarray(
                np.maximum(found, self._n * self.share_above(size) * (size < ordered[0]))
            )

        weights = shares * (larger(knots[:, None] - errors) + larger(knots[:, None] + errors))
        beyond = np.cumsum(weights[:, ::-1], axis=1)[:, ::-1] / weights.sum(axis=1, keepdims=True)
        widths = errors[np.minimum((beyond > MISSES).sum(axis=1), len(errors) - 1)]
        return np.asarray(_MARGIN * np.interp(sizes, knots, widths))
