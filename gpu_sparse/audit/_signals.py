"""The hardest signals that the audit can build for any Φ."""

from collections.abc import Iterator

import numpy as np

from .._core.backends import Entries
from .._core.plan import Plan
from ._search import LARGEST_TAIL, Draft, Search
from ._two_layer.signals import NodeSearch

_MOST_CELLS = 2**28  # cell updates in a tail of many small entries
_SWAP_WORK, _MOST_SWAPS = 2**15, 200  # the work that buys one run of the decoder, and the most runs


def _sparse(search: Search) -> Iterator[Draft]:
    k = len(search.heads)
    yield Draft("sparse: ±1", search.heads, search.signs)
    yield Draft("sparse: spread", search.heads, search.signs * 10 ** search.rng.uniform(0, 9, k))
    yield Draft("sparse: positive", search.heads, np.ones(k))


def _steps(search: Search) -> Iterator[Draft]:
    for height in (1.001, 1.1, 1.25, 1.5, 2, 3, 5, 10):
        yield search.over(f"step: height {height}", search.noise(search.mass, 1 / height))
    limbs = search.others(int(search.mass / 0.75))
    sizes = search.rng.uniform(0.5, 1, len(limbs))
    yield search.over("step: graded", (limbs, sizes * search.random_signs(len(limbs))))


def _tails(search: Search) -> Iterator[Draft]:
    limbs = search.others(min(int(30 * search.mass), _MOST_CELLS // search.plan.cells_per_key))
    if not len(limbs):
        return
    size = min(search.mass / len(limbs), LARGEST_TAIL)
    yield search.over("flat tail: positive", (limbs, np.full(len(limbs), size)))
    ranks = np.arange(1.0, len(search.heads) + len(limbs) + 1)
    for exponent in (0.5, 1.0, 1.5):
        values = ranks**-exponent * search.random_signs(len(ranks))
        yield Draft(f"power law: {exponent}", np.concatenate([search.heads, limbs]), values)


def _correlated(search: Search) -> Iterator[Draft]:
    for block, name in zip(
        search.blocks[:2], ("correlated", "correlated, estimation"), strict=False
    ):
        limbs = search.likely(block, min(search.budget, 2**24 // block.cells_per_key))
        scores = search.agreement(block, search.measured(search.heads, search.signs, block), limbs)
        order = np.argsort(-abs(scores), kind="stable")
        for size in (LARGEST_TAIL, 0.8, 0.65, 0.5, 0.35, 0.1):
            best = order[: int(search.mass / size)]
            tail = limbs[best], np.where(scores[best] > 0, -size, size)
            yield search.over(f"{name}: size {size}", tail)


def _imitating(search: Search) -> Iterator[Draft]:
    """Tails that look like minus the heads in every lane, like the heads, or like absent keys."""
    budget, heads = search.mass, (search.heads, search.signs)
    pool = search.pool(*heads, int(budget / 0.25))
    for name, size in (("lanes", LARGEST_TAIL), ("lanes", 0.5), ("estimates", 0.25)):
        tail = search.cancel(*heads, pool, int(budget / size), size)
        yield search.over(f"{name}: size {size}", tail)
    # A small tail makes every error in an estimate count for more.
    few = search.cancel(*heads, pool, max(1, int(budget / 2)), 0.1)
    yield search.over("estimates: a light tail", (few[0], -few[1]))
    yield from search.imitations()
    absent = search.others(-(-len(search.heads) // 8))
    ghosts = absent, 2 * search.random_signs(len(absent))
    pool = search.pool(*ghosts, int(budget / 0.5))
    yield search.over("plant", search.cancel(*ghosts, pool, int(budget / 0.5), 0.5))


def _swapping(search: Search) -> Iterator[Draft]:
    """A k-sparse signal of ±1, whose keys are swapped out for as long as the decoder finds any."""
    replace, nothing = search.replacer(), search.heads[:0]
    signal, best = replace(search.heads, search.signs, nothing), None
    left = len(signal[0]) * (2 + 2 * search.effort)  # keys that may yet be swapped
    for _ in range(max(1, min(int(search.work / _SWAP_WORK), _MOST_SWAPS))):
        y = search.kernels.backend.zeros(search.plan.rows, np.float64)
        search.phi.add(y, Entries(*signal))
        found = search.phi.first_found(y)
        if best is None or len(found) <= best[0]:
            best = len(found), signal
        left -= len(found)
        if not 0 < len(found) < len(signal[0]) or left < 0:  # with all found, none is worse
            break
        signal = replace(*signal, found)
    assert best
    yield Draft("sparse: swapped", *best[1])


def search_for(plan: Plan) -> type[Search]:
    """The search that suits a plan: buckets that hold coded messages have attacks of their own."""
    return NodeSearch if plan.stages[0].blocks else Search


def drafts(search: Search) -> Iterator[Draft]:
    """Every signal that applies to the plan."""
    for family in _sparse, _steps, _tails, _correlated, _imitating:
        yield from family(search)
    yield from search.own_signals()
    yield from _swapping(search)
