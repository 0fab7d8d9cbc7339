"""How sure a key and its value are, measured on the residual rather than assumed."""

import statistics

import numpy as np

from ..._base.types import Host
from ..backends.protocol import to_host
from ..matrix import Block
from ..matrix.hashing import random_limbs
from .approximation import Approximation

_PROBES = 1024
_MANY_PROBES = 8192
_FALSE_SHARE = 0.01
_PAST_ALL_PROBES = 1.5
_STEPS_LEFT = 2  # an error over the step that corrects it, if each step at least halves it
_FAR_ABOVE = 4
MISSES = 0.035  # below 5%, as the probes are only a sample
JOINTLY = 2  #: widens the intervals of the keys just below the list, which must all hold


def noise_level(x: Approximation, block: Block | None = None) -> float:
    """An interval's half-width: what a block's estimator says of random keys, which are absent."""
    probes = random_limbs("probes", _PROBES, x.blocks[0].key_bits)
    return float(np.sort(abs(x.estimate(probes, block)))[int((1 - MISSES) * _PROBES)])


def discovery_level(x: Approximation, sizes: Host, block: Block) -> float:
    """A size, of which few of these estimates would pass if their keys' values were zero.

    It is the rule of Benjamini and Hochberg, with the estimates of random keys as the null.
    """
    probes = random_limbs("probes", _MANY_PROBES, x.blocks[0].key_bits)
    null = np.sort(abs(x.estimate(probes, block)))
    falling = np.sort(sizes)[::-1]
    by_chance = len(sizes) * (1 + len(null) - np.searchsorted(null, falling)) / len(null)
    passing = falling[by_chance <= _FALSE_SHARE * np.arange(1, len(sizes) + 1)]
    return float(min(passing.astype(np.float64).min(initial=np.inf), _PAST_ALL_PROBES * null[-1]))


def unsettled(x: Approximation, block: Block | None = None) -> Host:
    """Half-widths for what the rounds have left of x̂'s own errors.

    Estimates converge in steps. If the rounds stop first, the residual lies along x̂'s keys, where
    random probes hardly see it. The next step shows its size.
    """
    steps = abs(x.estimate(x.limbs, block)).astype(np.float64)
    usual = np.quantile(steps, 1 - MISSES) if len(steps) else 0
    return np.asarray(_STEPS_LEFT * np.maximum(steps, usual))


def half_widths(x: Approximation, block: Block | None = None) -> Host:
    """The half-width of the interval of each of x̂'s values, rounding aside."""
    return np.maximum(noise_level(x, block), unsettled(x, block))


def masked(x: Approximation, noise: Host) -> Host:
    """How much of each value may belong to another key, which shares most of its cells.

    The two then look like one key to a median, and only the cells that they do not share are left
    in the residual. This is the size of a third of a key's cells, where that is far above `noise`.
    """
    block = x.blocks[0]
    lanes = to_host(x.residual[block.rows]).reshape(-1, block.stage.lanes)
    sizes = abs(lanes.astype(np.float64)).mean(axis=1)
    own = np.sort(np.hstack([sizes[cells] for cells, _ in block.entries(x.limbs)]), axis=1)
    loud = own[:, -max(1, round(block.cells_per_key / 3))]
    return np.where(loud > _FAR_ABOVE * noise, loud + 2 * noise, 0)


def shrunk(values: Host, errors: Host) -> Host:
    """Estimates with those that are within the noise moved most of the way to zero."""
    sizes = abs(values).astype(np.float64)
    clear = np.divide(sizes, np.hypot(sizes, errors), out=np.zeros_like(sizes), where=sizes > 0)
    return np.asarray(values * clear**4)


def vote_evidence(positive: Host, negative: Host) -> Host:
    """Bits of evidence that keys are present, from how one-sided their lanes' signs are.

    An absent key's signs are fair coins, so by Chernoff's bound it shows e bits with probability
    at most 2·2^-e. No absent key at all is likely to show much more than log2 n.
    """
    votes = np.stack([positive, negative]).astype(np.float64)
    shares = np.maximum(votes, 1) / np.maximum(votes.sum(axis=0), 1)
    return np.asarray((votes * (1 + np.log2(shares))).sum(axis=0))


def after_selection(sizes: Host, noise: Host, count: int) -> Host:
    """Half-widths that allow for keeping only the `count` largest estimates.

    Of m keys that are all near the cut, the r that are kept are the luckiest. Their intervals are
    widened to miss r/m as often, which is Benjamini and Yekutieli's rule for selected intervals.
    """
    if not 0 < count < len(sizes):
        return noise
    cut = np.partition(sizes, -count)[-count]
    near = abs(sizes - cut) <= 2 * noise
    share = (near & (sizes >= cut)).sum() / near.sum()
    quantile = statistics.NormalDist().inv_cdf
    return np.where(near, noise * quantile(MISSES * share / 2) / quantile(MISSES / 2), noise)
