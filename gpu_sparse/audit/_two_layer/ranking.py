"""Signals of ±1 whose buckets all lose the decoder's ranking to empty ones.

A bucket is ranked by the median over its cells, of their signed sums or of their sizes. Very many
empty buckets reach 1 by sharing cells with the signal, and ties go to the lower bucket. So a key
stays hidden if its buckets are all high, and if in none of them half the cells are raised above 1.
"""

import numpy as np

from ..._base.types import Host
from ..._core.decode.rows import find_rows
from .search import BucketSearch
from .tries import in_high_buckets

_POOL, _POOL_LANES = 30_000, 2**26
_SHORTLIST = 192  # keys whose cost is worked out in full, for each that is taken


class Hiding:
    """A pool of keys in high buckets, and the signal that is being made of them."""

    def __init__(self, search: BucketSearch) -> None:
        block, self._d2 = search.block, search.block.stage.d2
        size = min(_POOL, _POOL_LANES // (block.cells_per_key * block.stage.lanes))
        size = max(int(size * min(1, 8 * search.work / 2**22)), 2 * search.plan.k)
        self._pool = in_high_buckets(search, 8 * search.tries, size)
        cells, signs = zip(*block.entries(self._pool), strict=True)
        self._cells, self._signs = np.concatenate(cells, axis=1), np.concatenate(signs, axis=1)
        self._y = np.zeros((block.stage.rows // block.stage.lanes, block.stage.lanes), np.int16)
        self._values = np.zeros(len(self._pool), np.int8)
        self._free = np.ones(len(self._pool), bool)

    def replace(self, limbs: Host, values: Host, found: Host) -> tuple[Host, Host]:
        """Take out the keys that were found, and fill up with those that expose the fewest."""
        for member in np.flatnonzero(self._values * (find_rows(self._pool, found) >= 0)).tolist():
            self._move(member, -self._values[member])
        while np.count_nonzero(self._values) < len(limbs) and self._free.any():
            self._move(*self._best())
        members = np.flatnonzero(self._values)
        return self._pool[members], self._values[members].astype(np.float64)

    def _move(self, member: int, value: int) -> None:
        self._y[self._cells[member]] += value * self._signs[member]
        self._values[member] += value
        self._free[member] = False

    def _raised(self, lanes: Host, signs: Host) -> Host:
        """Which cells would rank a node above 1: by their sums, and by their sizes."""
        sizes = abs(lanes) @ np.ones(lanes.shape[-1], np.int16)
        return np.stack([lanes[..., 0] * signs > 1, sizes > lanes.shape[-1]])

    def _counts(self, raised: Host) -> Host:
        """For each cell, how many of its node's are raised."""
        nodes = raised.reshape(*raised.shape[:-1], raised.shape[-1] // self._d2, self._d2)
        counts = nodes.sum(axis=-1, dtype=np.int16)
        return np.asarray(counts.repeat(self._d2, axis=-1))

    def _best(self) -> tuple[int, int]:
        members, half = np.flatnonzero(self._values), (self._d2 + 1) // 2
        cells, signs = (
            self._cells[members],
            self._signs[members, :, 0] * self._values[members, None],
        )
        raised = self._raised(self._y[cells], signs)
        # What raising each cell would cost the members: by a sum of either sign, or by its size.
        costs = ~raised * 16.0 ** np.minimum(self._counts(raised) + 1 - half, 0)
        by_sum = np.bincount((2 * cells + (signs > 0)).ravel(), costs[0].ravel(), 2 * len(self._y))
        by_size = np.bincount(cells.ravel(), costs[1].ravel(), len(self._y))
        rough = (by_sum[::2] + by_sum[1::2] + by_size).astype(np.float32)
        free = np.flatnonzero(self._free)
        likely = free[np.argsort(rough[self._cells].sum(axis=1)[free])[:_SHORTLIST]]
        cells, totals = self._cells[likely], []
        for value in 1, -1:
            signs = value * self._signs[likely]
            raised = self._raised(self._y[cells] + signs, signs[..., 0])
            own = 16.0 ** np.minimum(self._counts(raised) - half, 0) / self._d2
            harm = by_sum[2 * cells + (signs[..., 0] > 0)] + by_size[cells] * raised[1]
            totals.append((harm + own.sum(axis=0)).sum(axis=1))
        sign, best = divmod(int(np.argmin(totals)), len(likely))
        return int(likely[best]), 1 - 2 * sign
