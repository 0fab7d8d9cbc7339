"""Trying very many keys, to find those that fall in wanted first-layer buckets."""

import numpy as np

from ..._base import extension
from ..._base.threads import get_threads
from ..._base.types import Host
from .search import BucketSearch

_STRETCH = 256  # tries that share one aim
_NODES_A_CALL = 2**28  # between chances for Ctrl-C
_SLOW = 2**10  # NumPy makes this many times fewer tries
_MOST_ENTRIES = 2**28


class Wanted:
    """What each bucket is worth to a key that adds to it with a plus sign, from -127 to 127.

    Where B1 is large, buckets that share their low bits share a place. That misleads a few tries.
    """

    def __init__(self, search: BucketSearch) -> None:
        self._search, self._block, stage = search, search.block, search.block.stage
        room = min(2**10 * max(len(search.heads), 256), _MOST_ENTRIES // stage.d1)
        self._width = min(stage.b1, 1 << room.bit_length() - 1)
        self.worth = np.zeros((stage.d1, self._width), np.int8)
        self._buckets = np.zeros(0, np.uint64)  # all that were set: a repetition, then a bucket
        self._repetitions = np.arange(stage.d1)

    def places(self, buckets: Host) -> tuple[Host, Host]:
        """Where (count, d1) buckets are in `worth`."""
        return self._repetitions, buckets % self._width

    def remember(self, buckets: Host) -> None:
        """Let tries be aimed at these (count, d1) buckets, whenever they are worth something."""
        labels = self._repetitions.astype(np.uint64) << 32 | buckets
        self._buckets = np.concatenate([self._buckets, labels.ravel()])

    def best(self, tries: int, count: int) -> Host:
        """The limbs of up to `count` keys out of `tries`, by falling |Σ sign · worth|."""
        search, found, tries = self._search, [], max(1, tries)
        if extension.native:
            step = max(_STRETCH, _NODES_A_CALL // len(self.worth))
            found = [self._natively(min(step, tries - at), count) for at in range(0, tries, step)]
        limbs = np.concatenate(found or [search.draw(max(count, min(tries // _SLOW, 2**18)))])
        limbs = search.distinct(limbs)
        buckets, signs = search.places(limbs)
        scores = abs((self.worth[self.places(buckets)] * signs).sum(axis=1, dtype=np.int64))
        return np.asarray(limbs[np.argsort(-scores, kind="stable")[:count]])

    def _natively(self, tries: int, count: int) -> Host:
        search, block, stretches = self._search, self._block, -(-tries // _STRETCH)
        aims = self._buckets[:0]
        if block.invertible(search.plan.n) and len(self._buckets):
            aims = search.rng.choice(self._buckets, min(8 * stretches, 2**16))
            aims = aims[self.worth[aims >> 32, aims % self._width] != 0]
        best = np.empty(count, np.uint64)
        largest, first = min(search.plan.n, 2**64) - 1, int(search.rng.integers(2**54))
        arguments = block.descriptor, self.worth, aims, largest, first, stretches, best
        best = best[: extension.native.search_keys(*arguments, get_threads())]
        limbs = np.zeros((len(best), search.heads.shape[1]), np.uint64)
        limbs[:, 0] = best
        return limbs


def in_high_buckets(search: BucketSearch, tries: int, count: int) -> Host:
    """The limbs of about `count` keys out of `tries`: those whose lowest bucket is highest."""
    stage, tries = search.block.stage, min(tries, search.plan.n // 2)
    if not extension.native or tries < 4 * count:
        limbs = search.keys(max(count, min(tries // _SLOW, 2**18)))
        return np.asarray(limbs[np.argsort(search.places(limbs)[0].min(axis=1))[-count:]])
    least, found = int(stage.b1 * (1 - (count / tries) ** (1 / stage.d1))), []
    largest, step = min(search.plan.n, 2**64) - 1, _NODES_A_CALL // 4
    for at in range(0, tries, step):
        kept, stretches = np.empty(2 * count, np.uint64), -(-min(step, tries - at) // _STRETCH)
        run = least, largest, int(search.rng.integers(2**54)), stretches, kept, get_threads()
        found.append(kept[: extension.native.sieve_keys(search.block.descriptor, *run)])
    keys = np.concatenate(found)[:, None]
    return search.distinct(np.pad(keys, ((0, 0), (0, search.heads.shape[1] - 1))))
