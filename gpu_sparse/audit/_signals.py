"""The hardest signals that the audit can build for a plan.

Most have k heads of size 1 over a tail of ℓ1 norm just under k/ε. Losing the heads then breaks the
bound, and the question is how to spend that tail so that they are lost.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._decode.rows import distinct_rows, find_rows
from .._support.types import Host
from . import _pursuit
from ._search import Search
from ._together import Cancellation

_MARGIN = 1.05  # losing every head gives an error ratio of 1 + this · ε
_LARGEST_TAIL = 0.999
_LIGHT = 0.59  # of the budget: a tail this light makes lost heads cost 1 + 1.8·ε
_MOST_CELLS = 2**28  # cell updates in a tail of many small entries


class Draft(NamedTuple):
    name: str
    words: Host
    values: Host


def _budget(search: Search) -> float:
    return search.plan.k / (_MARGIN * search.plan.eps)


def _over(search: Search, name: str, *tails: tuple[Host, Host]) -> Draft:
    """The head with these tails. A key that comes twice gets the sum."""
    words = np.concatenate([search.heads, *(tail[0] for tail in tails)])
    values = np.concatenate([search.signs, *(tail[1] for tail in tails)])
    distinct = distinct_rows(words)
    return Draft(name, distinct, np.bincount(find_rows(words, distinct), values))


def _noise(search: Search, mass: float, size: float) -> tuple[Host, Host]:
    words = search.others(int(mass / size))
    return words, size * search.random_signs(len(words))


def _sparse(search: Search) -> Iterator[Draft]:
    k = len(search.heads)
    yield Draft("sparse: ±1", search.heads, search.signs)
    yield Draft("sparse: spread", search.heads, search.signs * 10 ** search.rng.uniform(0, 9, k))
    yield Draft("sparse: positive", search.heads, np.ones(k))


def _steps(search: Search) -> Iterator[Draft]:
    for height in (1.001, 1.1, 1.25, 1.5, 2, 3, 5, 10):
        yield _over(search, f"step: height {height}", _noise(search, _budget(search), 1 / height))
    words = search.others(int(_budget(search) / 0.75))
    sizes = search.rng.uniform(0.5, 1, len(words))
    yield _over(search, "step: graded", (words, sizes * search.random_signs(len(words))))


def _tails(search: Search) -> Iterator[Draft]:
    words = search.others(min(int(30 * _budget(search)), _MOST_CELLS // search.plan.cells_per_key))
    if not len(words):
        return
    size = min(_budget(search) / len(words), _LARGEST_TAIL)
    yield _over(search, "flat tail: positive", (words, np.full(len(words), size)))
    ranks = np.arange(1.0, len(search.heads) + len(words) + 1)
    for exponent in (0.5, 1.0, 1.5):
        values = ranks**-exponent * search.random_signs(len(ranks))
        yield Draft(f"power law: {exponent}", np.concatenate([search.heads, words]), values)


def _fill_buckets(search: Search, targets: Host, depth: float, pieces: int) -> tuple[Host, Host]:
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
    return mates.words[index], -np.sign(gain[index]) * min(depth / pieces, _LARGEST_TAIL)


def _within(tail: tuple[Host, Host], mass: float) -> tuple[Host, Host]:
    return tail[0], tail[1] * min(1.0, mass / max(abs(tail[1]).sum(), 1e-300))


def _cancelling(search: Search) -> Iterator[Draft]:
    weakest, budget = search.weakest_repetitions(), _budget(search)
    for pieces in (2, 8):
        full = _fill_buckets(search, weakest, 1.0, pieces)
        yield _over(search, f"cancel: every bucket, {pieces} pieces", full)
        yield _over(search, f"cancel: every bucket in part, {pieces} pieces", _within(full, budget))
        for share in (1.0, 0.5, 0.25):  # of the tail; the rest loads the second layer
            count = max(1, round(share * budget / search.plan.k))
            tail = _within(_fill_buckets(search, weakest[:count], 1.0, pieces), share * budget)
            noise = _noise(search, max(0.0, budget - abs(tail[1]).sum()), 0.9)
            name = f"cancel: {share:.0%} of the tail, {pieces} pieces"
            yield _over(search, name, tail, noise)


def _corrupting(search: Search) -> Iterator[Draft]:
    """One entry as large as the head in its bucket, whose codeword differs most where wanted."""
    block, stage, mates = search.block, search.block.stage, search.mates
    count = min(len(mates.words), 2**24 // (stage.d1 * stage.d2))
    ours, theirs = block.codewords(search.heads), block.codewords(mates.words[:count])
    message = stage.d2 * stage.symbols // stage.length
    links = stage.degree * stage.link_bits
    split = message - message * links // (7 * stage.symbols)
    parts = {"symbols": slice(0, split)} | ({"links": slice(split, message)} if links else {})
    for name, part in parts.items():
        words, values = [], []
        for r in search.weakest_repetitions():
            index = np.flatnonzero(mates.heads[:count, r] >= 0)
            heads = mates.heads[index, r]
            differing = np.bitwise_count(theirs[index, r, part] ^ ours[heads, r, part]).sum(axis=1)
            order = np.argsort(-differing.astype(np.int64), kind="stable")
            best = index[order[np.unique(heads[order], return_index=True)[1]]]
            words.append(mates.words[best])
            values.append(mates.agree[best, r] * _LARGEST_TAIL)
        tail, budget = (np.concatenate(words), np.concatenate(values)), int(_budget(search))
        first = np.sort(np.unique(find_rows(tail[0], distinct_rows(tail[0])), return_index=True)[1])
        yield _over(search, f"corrupt: {name}", (tail[0][first[:budget]], tail[1][first[:budget]]))


def _correlated(search: Search) -> Iterator[Draft]:
    for block, name in zip(
        search.blocks[:2], ("correlated", "correlated, estimation"), strict=False
    ):
        words, scores = search.correlations(block)
        for size in (_LARGEST_TAIL, 0.8, 0.65, 0.5, 0.35, 0.1):
            count = int(_budget(search) / size)
            tail = words[:count], np.where(scores[:count] > 0, -size, size)
            yield _over(search, f"{name}: size {size}", tail)


def _colliding(search: Search) -> Iterator[Draft]:
    k = len(search.heads)
    for name, find in (("pairs", search.colliding_pairs), ("set", search.colliding_set)):
        words = find(k)
        yield Draft(f"sparse: colliding {name}", words, search.random_signs(len(words)))
        words = find(k + int(_budget(search)))
        sizes = np.where(search.rng.permutation(len(words)) < k, 1, _LARGEST_TAIL)
        yield Draft(f"collide: flat {name}", words, sizes * search.random_signs(len(words)))


def _together(search: Search) -> Iterator[Draft]:
    for pieces, tries in ((4, search.tries), (2, search.tries // 16), (1, search.tries // 16)):
        signal = Cancellation(search, pieces)
        signal.choose_heads(tries // 4)
        if pieces == 1:
            yield Draft("sparse: cancelling heads", *signal.signal(_LARGEST_TAIL))
        signal.choose_tail(tries, int(_budget(search) * pieces))
        words, values = signal.signal(_LARGEST_TAIL)
        # A tail that can be decoded gives the heads away, so more of it loads the second layer.
        # Small pieces do that cheaply, and the lighter the tail, the worse the ratio.
        mass = _budget(search) * (_LIGHT if pieces > 2 else 1)
        spent = abs(values[len(search.heads) :]).sum()
        more, sizes = _noise(search, max(0.0, mass - spent), min(0.5, 1 / pieces))
        fresh = find_rows(more, words) < 0
        words, values = np.concatenate([words, more[fresh]]), np.append(values, sizes[fresh])
        yield Draft(f"together: {pieces} to a head", words, values)


def _imitating(search: Search) -> Iterator[Draft]:
    """Tails that look like minus the heads in every lane, like the heads, or like absent keys."""
    budget, heads = _budget(search), (search.heads, search.signs)
    layered = bool(search.block.stage.blocks)
    gather = _pursuit.sharing_buckets if layered else _pursuit.any_keys
    pool = gather(search, *heads, int(budget / 0.25))
    for name, size in (("lanes", _LARGEST_TAIL), ("lanes", 0.5), ("estimates", 0.25)):
        tail = _pursuit.cancel(search, *heads, pool, int(budget / size), size)
        yield _over(search, f"{name}: size {size}", tail)
    # A small tail makes every error in an estimate count for more.
    few = _pursuit.cancel(search, *heads, pool, max(1, int(budget / 2)), 0.1)
    yield _over(search, "estimates: a light tail", (few[0], -few[1]))
    if layered:
        pool = _pursuit.sharing_cells(search, *heads, int(budget / 0.5))
        for size in (_LARGEST_TAIL, 0.5):
            tail = _pursuit.cancel(search, *heads, pool, int(budget / size), size)
            yield _over(search, f"second layer: size {size}", tail)
    absent = search.others(-(-len(search.heads) // 8))
    ghosts = absent, 2 * search.random_signs(len(absent))
    pool = gather(search, *ghosts, int(budget / 0.5))
    yield _over(search, "plant", _pursuit.cancel(search, *ghosts, pool, int(budget / 0.5), 0.5))


def drafts(search: Search) -> Iterator[Draft]:
    """Every signal that applies to the plan. Some need nodes with messages to attack."""
    families = [_sparse, _steps, _tails, _correlated, _imitating]
    if search.block.stage.blocks:
        families += [_cancelling, _corrupting, _colliding, _together]
    for family in families:
        yield from family(search)
