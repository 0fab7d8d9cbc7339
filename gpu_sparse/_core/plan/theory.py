"""The paper's union bounds, evaluated with a plan's real numbers."""

import bisect
import dataclasses
import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from ..._base.types import Host
from . import first_layer
from .stage import Stage


@dataclasses.dataclass(frozen=True)
class Expansion:
    """Every set S of up to `set_size` keys touches more than 1 - loss of the most that it could.

    That is d1·d2·|S| cells, or in the first layer alone d1·|S| buckets.
    """

    set_size: int
    loss: float
    failure: float  #: a bound on the chance that it is false, over ideal hash functions


@dataclasses.dataclass(frozen=True)
class Proof:
    """What the union bounds prove of a plan's first stage, for ideal hash functions."""

    keys: int  #: the sets are drawn from this many: all, or the 2^64 that an adversary can hash
    first_layer: Expansion | None  #: of buckets, for sets as large as the heads and their tail
    both_layers: Expansion | None  #: of cells, for sets of up to k keys

    def __str__(self) -> str:
        parts = {"buckets": self.first_layer, "cells": self.both_layers}
        return "\n".join(
            f"Proved for ideal hashing: every set of up to {e.set_size:,} keys keeps over "
            f"{1 - e.loss:.1%} of its {what}, except with probability {e.failure:.0e}."
            if e
            else f"Proved of {what}: nothing."
            for what, e in parts.items()
        )


def proof(stage: Stage, k: int, n: int, eps: float, failure: float) -> Proof:
    """The least losses, in thousandths, that each bound allows at this chance of failure."""
    keys = min(n, first_layer.MOST_HASHED)
    most, heads = first_layer.set_size(k, keys, Fraction(repr(eps))), min(k, keys)

    def least(size: int, bound: Callable[[Fraction], float]) -> Expansion | None:
        losses = [Fraction(part, 1000) for part in range(1, 1000)]
        at = bisect.bisect_left(losses, True, key=lambda loss: bound(loss) <= failure)
        if at == len(losses):
            return None
        return Expansion(size, float(losses[at]), max(bound(losses[at]), 1e-300))

    def of_cells(loss: Fraction) -> float:
        return math.exp(min(0.0, _log_union_bound(stage, keys, heads, float(loss), slices=16)))

    def of_buckets(loss: Fraction) -> float:
        return float(first_layer.failure(keys, most, stage.b1, stage.d1, loss))

    return Proof(keys, least(most, of_buckets), least(heads, of_cells))


def proved_expansion(stage: Stage, n: int, set_size: int, failure: float) -> Expansion | None:
    """The least loss, in hundredths, at which Σ_s C(n, s)·p_s is at most `failure`."""
    for percent in range(1, 100):
        bound = _log_union_bound(stage, n, set_size, percent / 100)
        if bound <= math.log(failure):
            return Expansion(set_size, percent / 100, math.exp(bound))
    return None


def _log_union_bound(stage: Stage, n: int, set_size: int, loss: float, slices: int = 1) -> float:
    """The log of the sum in appendix C, with p_s bounded by Chernoff's method.

    Hash s keys one by one. In a repetition a key meets an earlier one's bucket with probability at
    most s / B1 and loses all d2 cells; otherwise it loses each with probability at most s / B2. So
    p_s ≤ (M(t)^d1 · e^(-t·loss·d1·d2))^s for every t > 0, where M is the moment generating function
    of that loss. Sizes go in ranges, each bounded by its worst ends. Early keys meet fewer others,
    so with more `slices` each share of the set is bounded by its own last key.
    """
    if set_size < 2:
        return -math.inf
    edges = np.unique(np.geomspace(2, set_size + 1, 200).round().astype(np.int64))
    low, high = edges[:-1], edges[1:] - 1
    t = np.geomspace(1e-3, 30, 200)[:, None]
    hashed = stage.b1 != n or stage.blocks > 0  # otherwise a bucket is a key
    earlier = high * np.arange(1, slices + 1)[:, None, None] / slices
    first = np.minimum(earlier / stage.b1, 1) * hashed
    second = np.minimum(earlier / stage.b2, 1)
    with np.errstate(divide="ignore"):
        log_m = np.logaddexp(
            np.log(first) + t * stage.d2,
            np.log1p(-first) + stage.d2 * np.log1p(second * np.expm1(t)),
        )
    per_key: Host = (stage.d1 * (log_m.mean(axis=0) - t * loss * stage.d2)).min(axis=0)
    per_key += math.log(n) + 1 - np.log(low)  # C(n, s) ≤ (e·n / s)^s
    terms = per_key * np.where(per_key < 0, low, high) + np.log(high - low + 1)
    return float(np.logaddexp.reduce(terms))
