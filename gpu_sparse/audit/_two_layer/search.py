"""Searches for keys by their first-layer buckets."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from ..._base.types import Host
from ..._core.decode.rows import distinct_rows, find_rows
from ..._core.matrix import Block
from ..._schemes.two_layer.block import NodeBlock
from ..._schemes.two_layer.kernels.base import NodeKernels
from ..._schemes.two_layer.nodes import LinkedNodes
from .._search import Search

_STEP = 2**15
_NODES = 2**9  # hashed in the longest search for each key of the budget, at effort 1 and small k
_POOL_ENTRIES = 2**23  # buckets held in memory by the search for colliding sets
_MOST_MATES = 2**20


def _table_width(repetitions: int) -> int:
    return 2**28 >> repetitions.bit_length()


@dataclasses.dataclass(frozen=True)
class Mates:
    """Keys that share a first-layer bucket with a head. All but `limbs` are (count, d1)."""

    limbs: Host
    heads: Host  #: the head whose bucket this is, or -1
    agree: Host  #: +1 if a positive value adds to that head in the bucket's sum, -1 if not, or 0


class BucketSearch(Search):
    """Keys that share buckets with the heads, or with each other."""

    block: NodeBlock
    kernels: NodeKernels

    @property
    def tries(self) -> int:
        """Keys that the longest search tries. A small key space runs out of new ones."""
        return max(1, min(int(_NODES * self.work / self.block.stage.d1), 64 * self.plan.n))

    def likely(self, block: Block, count: int) -> Host:
        limbs = self.others(count)
        if block is not self.block:
            return limbs
        return distinct_rows(np.concatenate([limbs, self.mates.limbs[: count // 2]]))

    def places(self, limbs: Host) -> tuple[Host, Host]:
        """The keys' first-layer buckets and their signs as ±1, both (count, d1)."""
        buckets, minus = self.kernels.places(self.block, limbs)
        return buckets, 1 - 2 * minus.astype(np.int8)

    def _stream(self) -> Iterator[Host]:
        for start in range(0, self.budget, _STEP):
            stop = min(start + _STEP, self.budget)
            everything = self.budget == self.plan.n
            yield (
                np.arange(start, stop, dtype=np.uint64)[:, None] if everything else self.draw(_STEP)
            )

    @functools.cached_property
    def mates(self) -> Mates:
        """The keys within the budget that meet the heads, those that meet the most first."""
        block, columns = self.block, np.arange(self.block.stage.d1)
        head_buckets, head_signs = self.places(self.heads)
        taken = np.zeros(
            (len(columns), min(block.stage.b1, 2**24, _table_width(len(columns)))), bool
        )
        taken[columns, head_buckets % taken.shape[1]] = True
        parts, counts = [], []
        for limbs in self._stream():
            hits = taken[columns, self.places(limbs)[0] % taken.shape[1]].sum(axis=1)
            parts.append(limbs[hits > 0])
            counts.append(hits[hits > 0])
        best = np.argsort(-np.concatenate(counts), kind="stable")[
            : min(_MOST_MATES, _POOL_ENTRIES // len(columns))
        ]
        limbs = distinct_rows(np.concatenate(parts)[best])
        limbs = self.rng.permutation(limbs[find_rows(limbs, self.heads) < 0])
        buckets, signs = self.places(limbs)
        heads = np.stack([find_rows(buckets[:, [r]], head_buckets[:, [r]]) for r in columns], 1)
        agree = signs * head_signs[heads, columns] * self.signs[heads]
        order = np.argsort(-(heads >= 0).sum(axis=1), kind="stable")
        return Mates(limbs[order], heads[order], (agree * (heads >= 0)).astype(np.int8)[order])

    @functools.cached_property
    def _pool(self) -> tuple[Host, Host]:
        limbs = self.keys(min(self.budget, _POOL_ENTRIES // self.block.stage.d1))
        return limbs, np.ascontiguousarray(self.places(limbs)[0].T)

    @functools.cached_property
    def _pairs(self) -> Host:
        """Positions in the pool: pairs that share buckets, those that share the most first."""
        (limbs, buckets), pairs = self._pool, []
        most, bits = 4 * self.plan.k * int(1 + 1 / self.plan.eps), self.block.stage.bucket_bits
        for first in range(min(len(buckets), 4)):
            labels = buckets[first].astype(np.uint64) << bits | buckets[first - 1]
            # Sorting labels with their positions attached is several times faster than argsort.
            packed = labels >> max(0, 2 * bits - 39) << 25 | np.arange(len(limbs), dtype=np.uint64)
            packed.sort()
            equal = np.flatnonzero((packed[:-1] ^ packed[1:]) < 2**25)[: 16 * most]
            starts = np.concatenate([equal, np.arange(min(most, len(limbs) - 1))])
            pairs.append(packed[starts[:, None] + [0, 1]] % 2**25)
        found = np.concatenate(pairs)
        shared = (buckets[:, found[:, 0]] == buckets[:, found[:, 1]]).sum(axis=0)
        return found[np.argsort(-shared, kind="stable")].ravel()

    def colliding_pairs(self, count: int) -> Host:
        """`count` keys, in pairs that share buckets in as many repetitions as could be found."""
        return self._pool[0][list(dict.fromkeys(self._pairs[: 8 * count].tolist()))[:count]]

    def colliding_set(self, count: int) -> Host:
        """A set whose keys meet each other often: the worst are swapped out, again and again."""
        limbs, buckets = self._pool
        size, chosen = min(self.block.stage.b1, 2**24), np.arange(min(count, len(limbs)))
        for _ in range(6):
            hits = np.zeros(len(limbs), np.float32)
            for row in buckets % size if size < self.block.stage.b1 else buckets:
                load = np.bincount(row[chosen], minlength=size)
                hits += (load > 0)[row]
                hits[chosen] -= load[row[chosen]] == 1
            kept = chosen[np.argsort(-hits[chosen], kind="stable")[: len(chosen) * 2 // 3]]
            hits[kept] = np.inf
            chosen = np.argpartition(-hits, len(chosen) - 1)[: len(chosen)]
        return limbs[chosen]

    def weakest_repetitions(self) -> Host:
        """The repetitions in the order that breaks the expander up soonest, chosen greedily."""
        stage = self.block.stage
        if not isinstance(self.block, LinkedNodes):
            return np.arange(stage.d1)
        alive, order = np.ones(stage.d1, bool), []
        for _ in range(stage.d1):
            order.append(
                int(np.where(alive, alive[self.block.neighbours].sum(axis=1), -1).argmax())
            )
            alive[order[-1]] = False
        return np.array(order)
