"""The signals that aim at buckets, their messages and their cells."""

from collections.abc import Callable, Iterator

import numpy as np

from ..._base.types import Host
from ..._core.backends.protocol import rank_scale
from ..._core.decode.rows import distinct_rows, find_rows
from ..._schemes.two_layer.kernels.base import split_ranks
from .._search import LARGEST_TAIL, POOL_CELLS, Draft
from .ranking import Hiding
from .search import BucketSearch
from .together import Cancellation
from .tries import Wanted

_LIGHT = 0.59  # of the budget: a tail this light makes lost heads cost 1 + 1.8·ε


class NodeSearch(BucketSearch):
    """For a Φ whose nodes have messages."""

    def pool(self, limbs: Host, values: Host, count: int) -> Host:
        """Those that share most first-layer buckets with these."""
        wanted, (buckets, signs) = Wanted(self), self.places(limbs)
        wanted.worth[wanted.places(buckets)] = signs * np.sign(values)[:, None]
        return self._best(wanted, buckets, count)

    def imitations(self) -> Iterator[Draft]:
        """Aimed at the second layer: their buckets are others, which share many cells."""
        wanted, y, stage = Wanted(self), self.measured(self.heads, self.signs), self.block.stage
        most = min(stage.b1, max(stage.b1 // 32, 2 * len(self.heads)), 2**22 // stage.d1)
        ranks = self.kernels.heavy_buckets(self.block, y, rank_scale(1.0), most)
        buckets, medians = split_ranks(np.ascontiguousarray(ranks.T))
        wanted.worth[wanted.places(buckets)] = np.rint(16 * medians / rank_scale(1.0)).clip(-16, 16)
        wanted.worth[wanted.places(self.places(self.heads)[0])] = 0
        pool = self._best(wanted, buckets, int(self.mass / 0.5))
        for size in (LARGEST_TAIL, 0.5):
            tail = self.cancel(self.heads, self.signs, pool, int(self.mass / size), size)
            yield self.over(f"second layer: size {size}", tail)

    def _best(self, wanted: Wanted, buckets: Host, count: int) -> Host:
        wanted.remember(buckets)
        most = min(16 * count, POOL_CELLS // self.block.cells_per_key)
        return wanted.best(self.tries // 8, max(2 * count, int(most * min(1, self.effort))))

    def replacer(self) -> Callable[[Host, Host, Host], tuple[Host, Host]]:
        return Hiding(self).replace

    def own_signals(self) -> Iterator[Draft]:
        for family in _cancelling, _corrupting, _colliding, _together:
            yield from family(self)


def _fill_buckets(
    search: BucketSearch, targets: Host, depth: float, pieces: int
) -> tuple[Host, Host]:
    """A tail that takes `depth` off each head's sum in the target repetitions.

    Entries have size depth / `pieces`. Those that cancel in several buckets at once go first.
    """
    mates = search.mates
    agree = mates.agree[:, targets]
    gain = agree.sum(axis=1, dtype=np.int64)
    order = np.argsort(-abs(gain), kind="stable")[: np.count_nonzero(gain)]
    needed = np.full((len(search.heads) + 1, len(targets)), pieces)
    columns, chosen = np.arange(len(targets)), [order[:0]]
    for part in np.array_split(order, max(1, min(len(order), 256))):
        effect = agree[part] * np.sign(gain[part])[:, None]
        heads = mates.heads[part][:, targets]
        useful = ((needed[heads, columns] > 0) * effect).sum(axis=1) == abs(gain[part])
        np.subtract.at(needed, (heads[useful], columns), effect[useful])
        chosen.append(part[useful])
    index = np.concatenate(chosen)
    return mates.limbs[index], -np.sign(gain[index]) * min(depth / pieces, LARGEST_TAIL)


def _within(tail: tuple[Host, Host], mass: float) -> tuple[Host, Host]:
    return tail[0], tail[1] * min(1.0, mass / max(abs(tail[1]).sum(), 1e-300))


def _cancelling(search: BucketSearch) -> Iterator[Draft]:
    weakest, budget = search.weakest_repetitions(), search.mass
    for pieces in (2, 8):
        full = _fill_buckets(search, weakest, 1.0, pieces)
        yield search.over(f"cancel: every bucket, {pieces} pieces", full)
        yield search.over(f"cancel: every bucket in part, {pieces} pieces", _within(full, budget))
        for share in (1.0, 0.5, 0.25):  # of the tail; the rest loads the second layer
            count = max(1, round(share * budget / search.plan.k))
            tail = _within(_fill_buckets(search, weakest[:count], 1.0, pieces), share * budget)
            noise = search.noise(max(0.0, budget - abs(tail[1]).sum()), 0.9)
            name = f"cancel: {share:.0%} of the tail, {pieces} pieces"
            yield search.over(name, tail, noise)


def _corrupting(search: BucketSearch) -> Iterator[Draft]:
    """One entry as large as the head in its bucket, whose codeword differs most where wanted."""
    block, stage, mates = search.block, search.block.stage, search.mates
    count = min(len(mates.limbs), 2**24 // (stage.d1 * stage.d2))
    ours, theirs = block.codewords(search.heads), block.codewords(mates.limbs[:count])
    message = stage.d2 * stage.symbols // stage.length
    links = stage.degree * stage.link_bits
    split = message - message * links // (7 * stage.symbols)
    parts = {"symbols": slice(0, split)} | ({"links": slice(split, message)} if links else {})
    for name, part in parts.items():
        limbs, values = [], []
        for r in search.weakest_repetitions():
            index = np.flatnonzero(mates.heads[:count, r] >= 0)
            heads = mates.heads[index, r]
            differing = np.bitwise_count(theirs[index, r, part] ^ ours[heads, r, part]).sum(axis=1)
            order = np.argsort(-differing.astype(np.int64), kind="stable")
            best = index[order[np.unique(heads[order], return_index=True)[1]]]
            limbs.append(mates.limbs[best])
            values.append(mates.agree[best, r] * LARGEST_TAIL)
        tail, budget = (np.concatenate(limbs), np.concatenate(values)), int(search.mass)
        first = np.sort(np.unique(find_rows(tail[0], distinct_rows(tail[0])), return_index=True)[1])
        yield search.over(f"corrupt: {name}", (tail[0][first[:budget]], tail[1][first[:budget]]))


def _colliding(search: BucketSearch) -> Iterator[Draft]:
    k = len(search.heads)
    for name, find in (("pairs", search.colliding_pairs), ("set", search.colliding_set)):
        limbs = find(k)
        yield Draft(f"sparse: colliding {name}", limbs, search.random_signs(len(limbs)))
        limbs = find(k + int(search.mass))
        sizes = np.where(search.rng.permutation(len(limbs)) < k, 1, LARGEST_TAIL)
        yield Draft(f"collide: flat {name}", limbs, sizes * search.random_signs(len(limbs)))


def _together(search: BucketSearch) -> Iterator[Draft]:
    for pieces, tries in ((4, search.tries), (2, search.tries // 16), (1, search.tries // 16)):
        signal = Cancellation(search, pieces)
        signal.choose_heads(tries // 4)
        if pieces == 1:
            yield Draft("sparse: cancelling heads", *signal.signal(LARGEST_TAIL))
        signal.choose_tail(tries, int(search.mass * pieces))
        limbs, values = signal.signal(LARGEST_TAIL)
        # A tail that can be decoded gives the heads away, so more of it loads the second layer.
        # Small pieces do that cheaply, and the lighter the tail, the worse the ratio.
        mass = search.mass * (_LIGHT if pieces > 2 else 1)
        spent = abs(values[len(search.heads) :]).sum()
        more, sizes = search.noise(max(0.0, mass - spent), min(0.5, 1 / pieces))
        fresh = find_rows(more, limbs) < 0
        limbs, values = np.concatenate([limbs, more[fresh]]), np.append(values, sizes[fresh])
        yield Draft(f"together: {pieces} to a head", limbs, values)
