"""Tails that imitate a given y in every lane, by matching pursuit over a pool of likely keys."""

import numpy as np

from .._backends.protocol import rank_scale, split_ranks
from .._decode.rows import find_rows
from .._support.types import Host
from ._search import Search
from ._tries import Wanted

_STEPS = 6
_POOL_CELLS = 2**25  # that one step of a pursuit reads


def _pool_size(search: Search, count: int) -> int:
    most = min(16 * count, _POOL_CELLS // search.block.cells_per_key)
    return max(2 * count, int(most * min(1, search.effort)))


def sharing_buckets(search: Search, words: Host, values: Host, count: int) -> Host:
    """A pool for `count` keys: those that share most first-layer buckets with these."""
    wanted, (buckets, signs) = Wanted(search), search.places(words)
    wanted.worth[wanted.places(buckets)] = signs * np.sign(values)[:, None]
    wanted.remember(buckets)
    return wanted.best(search.tries // 8, _pool_size(search, count))


def sharing_cells(search: Search, words: Host, values: Host, count: int) -> Host:
    """The same, aimed at the second layer: their buckets are others, which share many cells."""
    wanted, y, stage = Wanted(search), search.measured(words, values), search.block.stage
    most = min(stage.b1, max(stage.b1 // 32, 2 * len(words)), 2**22 // stage.d1)
    ranks = search.backend.heavy_buckets(search.block, y, rank_scale(1.0), most)
    buckets, medians = split_ranks(np.ascontiguousarray(ranks.T))
    wanted.worth[wanted.places(buckets)] = np.rint(16 * medians / rank_scale(1.0)).clip(-16, 16)
    wanted.worth[wanted.places(search.places(words)[0])] = 0
    wanted.remember(buckets)
    return wanted.best(search.tries // 8, _pool_size(search, count))


def any_keys(search: Search, words: Host, values: Host, count: int) -> Host:
    """A pool for a matrix with no first layer to aim at."""
    return search.others(min(search.budget, _POOL_CELLS // search.block.cells_per_key))


def cancel(
    search: Search, words: Host, values: Host, pool: Host, count: int, size: float
) -> tuple[Host, Host]:
    """Up to `count` keys of the pool with values of ±`size`, which take most from these keys' y."""
    y, chosen, amounts = search.measured(words, values), [pool[:0]], [np.zeros(0)]
    pool = pool[(find_rows(pool, words) < 0) & (find_rows(pool, search.heads) < 0)]
    for step in range(_STEPS):
        scores = search.agreement(search.block, y, pool)
        order = np.argsort(-abs(scores), kind="stable")
        quota = count * (step + 1) // _STEPS - count * step // _STEPS
        chosen.append(pool[order[:quota]])
        amounts.append(np.where(scores[order[:quota]] > 0, -size, size))
        search.add(y, chosen[-1], amounts[-1])
        pool = pool[order[quota : max(2 * count, len(pool) * 2 // 3)]]
    return np.concatenate(chosen), np.concatenate(amounts)
