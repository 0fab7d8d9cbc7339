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

_STEP = 2**14
_POOL_ENTRIES = 2**25  # buckets held in memory by the search for colliding sets
_MOST_MATES = 2**20


@dataclasses.dataclass(frozen=True)
class Mates:
    """Keys that share a first-layer bucket with a head. All but `words` are (count, d1)."""

    words: Host
    heads: Host  #: the head whose bucket this is, or -1
    agree: Host  #: +1 if a positive value adds to that head in the bucket's sum, -1 if not, or 0


class Search:
    """Random keys, a random head of k keys with signs, and keys chosen against them."""

    def __init__(self, plan: Plan, seed: int, budget: int) -> None:
        self.plan, self.budget = plan, min(budget, plan.n)
        self.rng = np.random.default_rng([seed, plan.seed])
        self.blocks = blocks_of(plan)
        self.block = self.blocks[0]
        self.heads = self.keys(plan.k)
        self.signs = self.random_signs(len(self.heads))

    def random_signs(self, count: int) -> Host:
        return self.rng.choice([-1.0, 1.0], count)

    def _draw(self, count: int) -> Host:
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
        return self.rng.permutation(distinct_rows(self._draw(2 * count + 16)))[:count]

    def others(self, count: int) -> Host:
        """The same, without the heads."""
        words = self.keys(count + len(self.heads))
        return words[find_rows(words, self.heads) < 0][:count]

    def _stream(self) -> Iterator[Host]:
        for start in range(0, self.budget, _STEP):
            stop = min(start + _STEP, self.budget)
            everything = self.budget == self.plan.n
            yield (
                np.arange(start, stop, dtype=np.uint64)[:, None]
                if everything
                else self._draw(_STEP)
            )

    @functools.cached_property
    def mates(self) -> Mates:
        """The keys within the budget that meet the heads, those that meet the most first."""
        block, columns = self.block, np.arange(self.block.stage.d1)
        head_buckets, head_minus = block.first_layer(self.heads)
        taken = np.zeros((len(columns), min(block.stage.b1, 2**24)), bool)
        taken[columns, head_buckets % taken.shape[1]] = True
        parts, counts = [], []
        for words in self._stream():
            hits = taken[columns, block.first_layer(words)[0] % taken.shape[1]].sum(axis=1)
            parts.append(words[hits > 0])
            counts.append(hits[hits > 0])
        best = np.argsort(-np.concatenate(counts), kind="stable")[:_MOST_MATES]
        words = distinct_rows(np.concatenate(parts)[best])
        words = self.rng.permutation(words[find_rows(words, self.heads) < 0])
        buckets, minus = block.first_layer(words)
        heads = np.stack([find_rows(buckets[:, [r]], head_buckets[:, [r]]) for r in columns], 1)
        agree = np.where(minus == head_minus[heads, columns], 1, -1) * self.signs[heads]
        order = np.argsort(-(heads >= 0).sum(axis=1), kind="stable")
        return Mates(words[order], heads[order], (agree * (heads >= 0)).astype(np.int8)[order])

    @functools.cached_property
    def _pool(self) -> tuple[Host, Host]:
        words = self.keys(min(self.budget, _POOL_ENTRIES // self.block.stage.d1))
        parts = [
            self.block.first_layer(words[i : i + _STEP])[0] for i in range(0, len(words), _STEP)
        ]
        return words, np.ascontiguousarray(np.concatenate(parts).T)

    def colliding_pairs(self, count: int) -> Host:
        """`count` keys, in pairs that share buckets in as many repetitions as could be found."""
        words, buckets = self._pool
        pairs = []
        for first in range(min(len(buckets), 6)):
            labels = buckets[first].astype(np.uint64) << 32 | buckets[first - 1]
            order = np.argsort(labels)
            adjacent = np.stack([order[:-1], order[1:]], axis=1)
            both = labels[order[:-1]] == labels[order[1:]]
            pairs += [adjacent[both][: 64 * count], adjacent[:count]]
        found = np.concatenate(pairs)
        shared = (buckets[:, found[:, 0]] == buckets[:, found[:, 1]]).sum(axis=0)
        ranked = found[np.argsort(-shared, kind="stable")].ravel()
        return words[list(dict.fromkeys(ranked[: 8 * count].tolist()))[:count]]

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
        backend, rows = host_backend(), self.blocks[-1].rows.stop
        y = backend.zeros(rows, np.float64)
        backend.accumulate((block,), y, self.heads, self.signs, False)
        count = min(self.budget, 2**24 // (block.stage.d1 * block.stage.d2))
        words = self.others(count)
        if block is self.block:
            words = distinct_rows(np.concatenate([words, self.mates.words[: count // 2]]))
        _, positive, negative = backend.estimate(block, y, words, np.zeros(len(words)))
        order = np.argsort(-abs(positive - negative), kind="stable")
        return words[order], (positive - negative)[order]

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
