"""The 95% intervals of recovered values, measured on the residual rather than assumed."""

import statistics

import numpy as np

from .._matrix.hashing import random_words
from .._support.types import Host
from .weak import Approximation

_PROBES = 1024
MISSES = 0.035  # below 5%, as the probes are only a sample


def noise_level(x: Approximation, number: int) -> float:
    """An interval's half-width: what a block's estimator says of random keys, which are absent."""
    probes = random_words("probes", _PROBES, x.blocks[0].key_bits)
    return float(np.sort(abs(x.estimate(number, probes)))[int((1 - MISSES) * _PROBES)])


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
