"""Heads and tail chosen together, so that the sum of every head's bucket is cancelled.

Each head is the key, out of many, whose signed buckets cancel most of what earlier heads left. The
tail then cancels the rest in the same way, in pieces of a head's size over `pieces`.
"""

import numpy as np

from ..._base.types import Host
from .search import BucketSearch
from .tries import Wanted

_ROUNDS = 48  # searches for the heads; the tail takes about as many again
_SPARE = 3  # candidates for each key that a round takes, as those taken spoil others
_HIT = 16  # what an open bucket is worth, besides its sum: that keeps the buckets level


class Cancellation:
    """The keys chosen so far, and the sum that they leave in each bucket of a head."""

    def __init__(self, search: BucketSearch, pieces: int) -> None:
        self._search, self._pieces, self._wanted = search, pieces, Wanted(search)
        self._sums = np.zeros(self._wanted.worth.shape, np.int8)  # in pieces
        self._of_heads = np.zeros(self._sums.shape, bool)
        self._taken: dict[bytes, tuple[Host, int]] = {}

    def choose_heads(self, tries: int) -> None:
        """Choose up to k keys of ±`pieces`."""
        search, count = self._search, len(self._search.heads)
        rounds = min(_ROUNDS, count)
        for done in range(rounds):
            quota = count * (done + 1) // rounds - len(self._taken)
            found = self._wanted.best(tries // rounds, _SPARE * quota) if done else search.heads[:0]
            self._take(np.concatenate([found, search.keys(2 * quota)]), quota, head=True)

    def choose_tail(self, tries: int, most: int) -> None:
        """Choose up to `most` keys of ±1, or fewer if they cancel everything."""
        end = len(self._taken) + most
        for _ in range(2 * _ROUNDS):
            quota = min(end - len(self._taken), -(-most // _ROUNDS))
            if not (quota and self._sums.any()):
                return
            found = self._wanted.best(tries // _ROUNDS, _SPARE * quota + 8)
            if not self._take(found, quota, head=False):
                return

    def signal(self, largest_tail: float) -> tuple[Host, Host]:
        """The limbs and values so far, with heads of size 1."""
        limbs, values = (np.array(part) for part in zip(*self._taken.values(), strict=True))
        values = values / self._pieces
        tail = slice(len(self._search.heads), None)
        values[tail] = values[tail].clip(-largest_tail, largest_tail)
        return limbs, values

    def _take(self, limbs: Host, quota: int, head: bool) -> int:
        """Take the keys that cancel most, each judged after those taken before it."""
        buckets, signs = self._search.places(limbs)
        (rows, columns), size = self._wanted.places(buckets), self._pieces if head else 1
        free = np.array([key.tobytes() not in self._taken for key in limbs], bool)
        for taken in range(quota):
            overlap = (self._wanted.worth[rows, columns] * signs).sum(axis=1, dtype=np.int64)
            scores = np.where(free, abs(overlap), -1)
            if scores.max(initial=-1) < (0 if head else 1):
                return taken
            best = int(scores.argmax())
            free[best], value = False, -size if overlap[best] > 0 else size
            self._taken[limbs[best].tobytes()] = limbs[best], value
            place = rows, columns[best]
            if head:
                self._of_heads[place] = True
                self._wanted.remember(buckets[best : best + 1])
            sums = (self._sums[place] + value * signs[best] * self._of_heads[place]).clip(-99, 99)
            self._sums[place], self._wanted.worth[place] = sums, _HIT * np.sign(sums) + sums
        return quota
