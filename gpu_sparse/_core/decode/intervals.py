"""How sure a key and its value are, measured on the residual rather than assumed."""

import statistics

import numpy as np

from ..._base.types import Host
from ..matrix import Block
from ..matrix.hashing import random_limbs
from .approximation import Approximation

_PROBES = 1024
MISSES = 0.035  # below 5%, as the probes are only a sample


def noise_level(x: Approximation, block: Block | None = None) -> float:
    """An interval's half-width: what a block's estimator says of random keys, which are absent."""
    probes = random_limbs("probes", _PROBES, x.blocks[0].key_bits)
    return float(np.sort(abs(x.estimate(probes, block)))[int((1 - MISSES) * _PROBES)])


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
