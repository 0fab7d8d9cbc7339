"""The largest changes between two sketches, from all that the pair can tell."""

import dataclasses
from typing import TypeVar

import numpy as np

from .._base.types import Host
from .._core.decode import Recovery
from .sketch import Sketch
from .top_k import TopK
from .topk.reading import Readout

_Side = TypeVar("_Side", Sketch, TopK)
_DEPTH = 3  # keys to take from each side, for each that is wanted


def with_sides(result: Recovery, before: _Side, after: _Side) -> Recovery:
    """The largest changes, with each side's estimates of their keys."""

    def estimates(side: _Side) -> Host:
        if not len(result):
            return result.values
        keys = result.keys.tolist()
        if isinstance(side, TopK):
            lower, upper = side.bounds(keys)
            if np.array_equal(lower, upper):
                return np.asarray(lower)
        return np.asarray(side.estimate(keys, errors=True)[0])

    for side in before, after:
        if isinstance(side, TopK):
            result = side._with_coverage(result)
    return dataclasses.replace(result, before=estimates(before), after=estimates(after))


def largest_changes(before: _Side, after: _Side, k: int) -> Recovery:
    """The k largest entries of `after - before`.

    A change that is too small to be found in the difference may be to a key that is heavy on
    either side. So the keys that the sides decode are weighed together with the difference's own.
    """
    change = after - before
    plain = change.recover(k)
    if plain.exact or not k or change._phi.has_theorem:
        return plain
    depth = _DEPTH * max(min(k, change.plan.rows), change.plan.k)
    suggested = np.concatenate([side.recover(depth).keys for side in (before, after)])
    if not len(suggested):
        return plain
    if isinstance(change, TopK):
        with change._open() as counts:
            return Readout(counts, suggested).recover(k)
    with change._open() as measurements:
        decoding = measurements.decoding()
        found = decoding.run(depth).result(depth)
        return _first(found, k) if found.exact else decoding.improved(found, suggested, k)


def _first(found: Recovery, k: int) -> Recovery:
    """The k largest entries of an exact result."""
    threshold = float((abs(found.values) + found.errors)[k:].max(initial=found.threshold))
    keys, values, errors = found.keys[:k], found.values[:k], found.errors[:k]
    return dataclasses.replace(found, keys=keys, values=values, errors=errors, threshold=threshold)
