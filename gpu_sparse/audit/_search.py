"""Searches through the key space by someone who knows Φ. A family may add its own.

Most signals have k heads of size 1 over a tail of ℓ1 norm just under k/ε. Losing the heads then
breaks the bound, and the question is how to spend that tail so that they are lost.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._base.types import Host
from .._core.backends import Entries
from .._core.decode.rows import distinct_rows, find_rows
from .._core.matrix import Block
from .._core.matrix.bits import limb_widths
from .._core.phi import Phi

LARGEST_TAIL = 0.999
POOL_CELLS = 2**25  # that one step of a pursuit reads
_MARGIN = 1.05  # losing every head gives an error ratio of 1 + this · ε
_STEPS = 6
_SWAP_POOL = 30_000


class Draft(NamedTuple):
    """A signal, with its keys as limbs."""

    name: str
    limbs: Host
    values: Host


class Search:
    """Random keys, a random head of k keys with signs, and keys chosen against them."""

    def __init__(self, phi: Phi, seed: int, budget: int, effort: float) -> None:
        self.phi, self.plan, self.kernels, self.blocks = phi, phi.plan, phi.kernels, phi.blocks
        self.block, self.budget, self.effort = phi.blocks[0], min(budget, phi.plan.n), effort
        self.work = effort * budget * min(max(phi.plan.k / 500, 1), 4)  #: in keys of the budget
        self.mass = phi.plan.k / (_MARGIN * phi.plan.eps)  #: of a tail
        self.rng = np.random.default_rng([seed, phi.plan.seed])
        self.heads = self.keys(phi.plan.k)
        self.signs = self.random_signs(len(self.heads))

    def random_signs(self, count: int) -> Host:
        return self.rng.choice([-1.0, 1.0], count)

    def draw(self, count: int) -> Host:
        """Random keys, which may repeat."""
        n = self.plan.n
        if n <= 2**64:
            return self.rng.integers(0, n - 1, (count, 1), np.uint64, endpoint=True)
        widths = limb_widths(n.bit_length() - 1)
        limbs = np.zeros((count, len(limb_widths(self.plan.key_bits))), np.uint64)
        for i, width in enumerate(widths):
            limbs[:, i] = self.rng.integers(0, 2**width - 1, count, np.uint64, endpoint=True)
        return limbs

    def keys(self, count: int) -> Host:
        """Up to `count` distinct random keys; fewer only if the key space runs out."""
        if self.plan.n <= 4 * count:
            return self.rng.permutation(self.plan.n)[:count, None].astype(np.uint64)
        return self.distinct(self.draw(2 * count + 16))[:count]

    def distinct(self, limbs: Host) -> Host:
        """Each key once, in random order."""
        return self.rng.permutation(distinct_rows(limbs))

    def measured(self, limbs: Host, values: Host, block: Block | None = None) -> Host:
        """A y with these entries in one block, by default the first."""
        y = self.kernels.backend.zeros((block or self.block).rows.stop, np.float64)
        self.add(y, limbs, values, block)
        return np.asarray(y)

    def add(self, y: Host, limbs: Host, values: Host, block: Block | None = None) -> None:
        """Add entries to such a y."""
        self.kernels.accumulate((block or self.block,), y, Entries(limbs, values))

    def agreement(self, block: Block, y: Host, limbs: Host) -> Host:
        """How many more of each key's rows agree than disagree in sign with y."""
        _, positive, negative = self.kernels.estimate(block, y, limbs, np.zeros(len(limbs)))
        return np.asarray(positive - negative)

    def others(self, count: int) -> Host:
        """Distinct random keys, without the heads."""
        limbs = self.keys(count + len(self.heads))
        return limbs[find_rows(limbs, self.heads) < 0][:count]

    def noise(self, mass: float, size: float) -> tuple[Host, Host]:
        """A random tail."""
        limbs = self.others(int(mass / size))
        return limbs, size * self.random_signs(len(limbs))

    def over(self, name: str, *tails: tuple[Host, Host]) -> Draft:
        """The head with these tails. A key that comes twice gets the sum."""
        limbs = np.concatenate([self.heads, *(tail[0] for tail in tails)])
        values = np.concatenate([self.signs, *(tail[1] for tail in tails)])
        distinct = distinct_rows(limbs)
        return Draft(name, distinct, np.bincount(find_rows(limbs, distinct), values))

    def likely(self, block: Block, count: int) -> Host:
        """Keys that may agree with the head in a block."""
        return self.others(count)

    def pool(self, limbs: Host, values: Host, count: int) -> Host:
        """Keys among which `count` may be found that imitate these."""
        return self.others(min(self.budget, POOL_CELLS // self.block.cells_per_key))

    def replacer(self) -> Callable[[Host, Host, Host], tuple[Host, Host]]:
        """A function from a signal of ±1, and keys that were found, to k entries without those.

        Here the new keys are those of a pool that cancel most of what the others leave in y.
        """
        pool = self.others(
            min(self.budget, _SWAP_POOL, POOL_CELLS // 8 // self.block.cells_per_key)
        )

        def replace(limbs: Host, values: Host, found: Host) -> tuple[Host, Host]:
            kept = find_rows(limbs, found) < 0
            kept |= self.rng.random(len(kept)) < 0.75  # a few at a time, so that the rest stay put
            new = self.cancel(limbs[kept], values[kept], pool, int((~kept).sum()), 1.0)
            return np.concatenate([limbs[kept], new[0]]), np.concatenate([values[kept], new[1]])

        return replace

    def imitations(self) -> Iterator[Draft]:
        """More tails that imitate the head, from pools that only this family has."""
        return iter(())

    def own_signals(self) -> Iterator[Draft]:
        """The other signals that only this family has."""
        return iter(())

    def cancel(
        self, limbs: Host, values: Host, pool: Host, count: int, size: float
    ) -> tuple[Host, Host]:
        """By matching pursuit, `count` keys of the pool at ±`size` that take most from these."""
        y, chosen, amounts = self.measured(limbs, values), [pool[:0]], [np.zeros(0)]
        pool = pool[(find_rows(pool, limbs) < 0) & (find_rows(pool, self.heads) < 0)]
        for step in range(_STEPS):
            scores = self.agreement(self.block, y, pool)
            order = np.argsort(-abs(scores), kind="stable")
            quota = count * (step + 1) // _STEPS - count * step // _STEPS
            chosen.append(pool[order[:quota]])
            amounts.append(np.where(scores[order[:quota]] > 0, -size, size))
            self.add(y, chosen[-1], amounts[-1])
            pool = pool[order[quota : max(2 * count, len(pool) * 2 // 3)]]
        return np.concatenate(chosen), np.concatenate(amounts)
