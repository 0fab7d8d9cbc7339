"""Searches through the key space by someone who knows Φ."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from .._backends import host_backend
from .._decode.rows import distinct_rows, find_rows
from .._matrix import Block, LinkedNodes, blocks_of
from .._matrix.bits import word_widths
from .._plan import Plan
from .._support.types import Host

_STEP = 2**15
_NODES = 2**9  # hashed in the longest search for each key of the budget, at effort 1 and small k
_POOL_ENTRIES = 2**23  # buckets held in memory by the search for colliding sets
_MOST_MATES = 2**20


def _table_width(repetitions: int) -> int:
    return 2**28 >> repetitions.bit_length()


@dataclasses.dataclass(frozen=True)
class Mates:
    """Keys that share a first-layer bucket with a head. All but `words` are (count, d1)."""

    words: Host
    heads: Host  #: the head whose bucket this is, or -1
    agree: Host  #: +1 if a positive value adds to that head in the bucket's sum, -1 if not, or 0


class Search:
    """Random keys, a random head of k keys with signs, and keys chosen against them."""

    def __init__(self, plan: Plan, seed: int, budget: int, effort: float) -> None:
        self.plan, self.budget, self.backend = plan, min(budget, plan.n), host_backend()
        self.rng = np.random.default_rng([seed, plan.seed])
        self.blocks = blocks_of(plan)
        self.block = self.blocks[0]
        self.effort = effort
        work = effort * _NODES * budget * min(max(plan.k / 500, 1), 4)
        #: Keys that the longest search tries. A small key space runs out of new ones.
        self.tries = max(1, min(int(work / self.block.stage.d1), 64 * plan.n))
        self.heads = self.keys(plan.k)
        self.signs = self.random_signs(len(self.heads))

    def random_signs(self, count: int) -> Host:
        return self.rng.choice([-1.0, 1.0], count)

    def draw(self, count: int) -> Host:
        """Random keys, which may repeat."""
        n = self.plan.n
        if n <= 2**64:
            return self.rng.integers(0, n - 1, (count, 1), np.uint64, endpoint=True)
        widths = word_widths(n.bit_length() - 1)
        words = np.zeros((count, len(word_widths(self.plan.key_bits))), np.uint64)
        for i, width in enumerate(widths):
            words[:, i] = self.rng.integers(0, 2**width - 1, count, np.uint64, endpoint=True)
        return words

    def keys(self, count: int) -> Host:
        """Up to `count` distinct random keys; fewer only if the key space runs out."""
        if self.plan.n <= 4 * count:
            return self.rng.permutation(self.plan.n)[:count, None].astype(np.uint64)
        return self.distinct(self.draw(2 * count + 16))[:count]

    def distinct(self, words: Host) -> Host:
        """Each key once, in random order."""
        return self.rng.permutation(distinct_rows(words))

    def places(self, words: Host) -> tuple[Host, Host]:
        """The keys' first-layer buckets and their signs as ±1, both (count, d1)."""
        buckets, minus = self.backend.places(self.block, words)
        return buckets, 1 - 2 * minus.astype(np.int8)

    def measured(self, words: Host, values: Host, block: Block | None = None) -> Host:
        """A y with these entries in one block, by default the first."""
        y = self.backend.zeros((block or self.block).rows.stop, np.float64)
        self.add(y, words, values, block)
        return np.asarray(y)

    def add(self, y: Host, words: Host, values: Host, block: Block | None = None) -> None:
        """Add entries to such a y."""
        self.backend.kernels(self.block).accumulate((block or self.block,), y, words, values, False)

    def agreement(self, block: Block, y: Host, words: Host) -> Host:
        """How many more of each key's rows agree than disagree in sign with y."""
        _, positive, negative = self.backend.kernels(block).estimate(
            block, y, words, np.zeros(len(words))
        )
        return np.asarray(positive - negative)

    def others(self, count: int) -> Host:
        """The same, without the heads."""
        words = self.keys(count + len(self.heads))
        return words[find_rows(words, self.heads) < 0][:count]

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
        for words in self._stream():
            hits = taken[columns, self.places(words)[0] % taken.shape[1]].sum(axis=1)
            parts.append(words[hits > 0])
            counts.append(hits[hits > 0])
        best = np.argsort(-np.concatenate(counts), kind="stable")[
            : min(_MOST_MATES, _POOL_ENTRIES // len(columns))
        ]
        words = distinct_rows(np.concatenate(parts)[best])
        words = self.rng.permutation(words[find_rows(words, self.heads) < 0])
        buckets, signs = self.places(words)
        heads = np.stack([find_rows(buckets[:, [r]], head_buckets[:, [r]]) for r in columns], 1)
        agree = signs * head_signs[heads, columns] * self.signs[heads]
        order = np.argsort(-(heads >= 0).sum(axis=1), kind="stable")
        return Mates(words[order], heads[order], (agree * (heads >= 0)).astype(np.int8)[order])

    @functools.cached_property
    def _pool(self) -> tuple[Host, Host]:
        words = self.keys(min(self.budget, _POOL_ENTRIES // self.block.stage.d1))
        return words, np.ascontiguousarray(self.places(words)[0].T)

    @functools.cached_property
    def _pairs(self) -> Host:
        """Positions in the pool: pairs that share buckets, those that share the most first."""
        (words, buckets), pairs = self._pool, []
        most, bits = 4 * self.plan.k * int(1 + 1 / self.plan.eps), self.block.stage.bucket_bits
        for first in range(min(len(buckets), 4)):
            labels = buckets[first].astype(np.uint64) << bits | buckets[first - 1]
            # Sorting labels with their positions attached is several times faster than argsort.
            packed = labels >> max(0, 2 * bits - 39) << 25 | np.arange(len(words), dtype=np.uint64)
            packed.sort()
            equal = np.flatnonzero((packed[:-1] ^ packed[1:]) < 2**25)[: 16 * most]
            starts = np.concatenate([equal, np.arange(min(most, len(words) - 1))])
            pairs.append(packed[starts[:, None] + [0, 1]] % 2**25)
        found = np.concatenate(pairs)
        shared = (buckets[:, found[:, 0]] == buckets[:, found[:, 1]]).sum(axis=0)
        return found[np.argsort(-shared, kind="stable")].ravel()

    def colliding_pairs(self, count: int) -> Host:
        """`count` keys, in pairs that share buckets in as many repetitions as could be found."""
        return self._pool[0][list(dict.fromkeys(self._pairs[: 8 * count].tolist()))[:count]]

    def colliding_set(self, count: int) -> Host:
        """A set whose keys meet each other often: the worst are swapped out, again and again."""
        words, buckets = self._pool
        size, chosen = min(self.block.stage.b1, 2**24), np.arange(min(count, len(words)))
        for _ in range(6):
            hits = np.zeros(len(words), np.float32)
            for row in buckets % size if size < self.block.stage.b1 else buckets:
                load = np.bincount(row[chosen], minlength=size)
                hits += (load > 0)[row]
                hits[chosen] -= load[row[chosen]] == 1
            kept = chosen[np.argsort(-hits[chosen], kind="stable")[: len(chosen) * 2 // 3]]
            hits[kept] = np.inf
            chosen = np.argpartition(-hits, len(chosen) - 1)[: len(chosen)]
        return words[chosen]

    def correlations(self, block: Block) -> tuple[Host, Host]:
        """Keys, and how many more of their rows agree than disagree with the head's; most first."""
        count = min(self.budget, 2**24 // block.cells_per_key)
        words = self.others(count)
        if block is self.block and block.stage.blocks:
            words = distinct_rows(np.concatenate([words, self.mates.words[: count // 2]]))
        scores = self.agreement(block, self.measured(self.heads, self.signs, block), words)
        order = np.argsort(-abs(scores), kind="stable")
        return words[order], scores[order]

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
