"""Measure a Dask collection where its partitions lie. Needs the `dask` extra."""

import functools
import itertools
import operator
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from ._base.checks import integer, show
from ._columns.columns import BadItem
from ._sketches import Sketch, TopK, from_bytes
from ._sketches.placement import device_elsewhere

__all__ = ["measure"]


_Summary = TypeVar("_Summary", Sketch, TopK)


def measure(
    sketch: _Summary,
    collection: Any,
    key: Hashable | list[Hashable] | None = None,
    weight: Hashable | None = None,
    *,
    offset: int = 0,
) -> _Summary:
    """A new `TopK` or `Sketch`: `sketch` plus the collection, computed on Dask's current scheduler.

    A one-dimensional Dask array is a dense vector that starts at index `offset`. In a Dask
    DataFrame each row adds its `weight` column, or 1, to its `key` column, or to the tuple of
    a list of them.
    """
    try:
        import dask
    except ImportError:
        raise ImportError("measure needs Dask: install gpu_sparse's dask extra") from None
    if not isinstance(sketch, Sketch | TopK):
        raise TypeError(f"sketch must be a gpu_sparse.Sketch or TopK, got {show(sketch)}")
    if dask.is_dask_collection(collection) and hasattr(collection, "chunks"):
        if key is not None or weight is not None:
            raise TypeError("key and weight name a DataFrame's columns; an array is a dense vector")
        task: Any = _measure_chunk
        work = _chunks(sketch, collection, offset)
    elif dask.is_dask_collection(collection) and getattr(collection, "ndim", 0) == 2:
        if isinstance(key, tuple) and key not in collection.columns:
            key = list(key)
        columns = [
            *(key if isinstance(key, list) else [key]),
            *([] if weight is None else [weight]),
        ]
        for name in columns:
            if name not in collection.columns:
                known = show(list(collection.columns))
                raise ValueError(f"key and weight must be among {known}, got {show(name)}")
        if offset:
            raise TypeError("offset applies to an array, not to a DataFrame")
        parts = collection[list(dict.fromkeys(columns))].to_delayed()
        task = functools.partial(_measure_rows, key=key, weight=weight)
        work = [(part, number) for number, part in enumerate(parts)]
    else:
        advice = "; call to_frame() on it" * hasattr(collection, "to_frame")
        raise TypeError(
            f"collection must be a Dask array or DataFrame, got {type(collection).__name__}{advice}"
        )
    # Binding these to the function keeps Dask from taking them apart.
    leaf = dask.delayed(functools.partial(task, _maker(sketch)))
    tasks = [leaf(*arguments) for arguments in work]
    while len(tasks) > 1:  # in pairs, so that at most one sketch a level waits for a partner
        pairs = zip(tasks[::2], tasks[1::2], strict=False)
        tasks = [dask.delayed(operator.add)(*pair) for pair in pairs] + tasks[len(tasks) & ~1 :]
    total: _Summary = tasks[0].compute()
    return sketch + total


def _maker(sketch: Sketch | TopK) -> Callable[[], Sketch | TopK]:
    """A function that makes an empty one like this in any process, and is small when pickled."""
    device = device_elsewhere(sketch._store.backend)
    if isinstance(sketch, TopK):
        return functools.partial(from_bytes, sketch.empty_like().to_bytes(), device)
    return functools.partial(Sketch.from_plan, sketch.plan, device)


def _chunks(sketch: Sketch | TopK, array: Any, offset: int) -> list[tuple[Any, Any]]:
    plan = sketch.plan
    if plan.keys != "index":
        raise TypeError(f"an array needs keys='index'; this sketch has {plan.keys} keys")
    if array.ndim != 1:
        raise ValueError(f"the array must be one-dimensional, got shape {array.shape}; use ravel()")
    if not all(isinstance(size, int) for size in array.chunks[0]):
        raise ValueError("the array's chunk sizes are unknown; call compute_chunk_sizes() first")
    if integer("offset", offset, 0, plan.n) + array.size > plan.n:
        raise ValueError(
            f"{array.size:,} entries from {offset} are out of range for n = {show(plan.n)}"
        )
    starts = itertools.accumulate(array.chunks[0], initial=offset)
    # Older releases of Dask turn a persisted chunk into its name when they optimise it here.
    return list(zip(array.to_delayed(optimize_graph=False), starts, strict=False))


def _measure_chunk(make: Callable[[], Sketch | TopK], chunk: Any, start: int) -> Sketch | TopK:
    sketch = make()
    try:
        if isinstance(sketch, Sketch):
            sketch.update_dense(chunk, start)
        elif start + len(chunk) < 2**64:
            sketch.update(np.arange(start, start + len(chunk), dtype=np.uint64), chunk)
        else:
            sketch.update(range(start, start + len(chunk)), chunk)
    except BadItem as error:
        raise type(error)(error.problem, start + (error.position or 0)) from None
    return sketch


def _measure_rows(
    make: Callable[[], Sketch | TopK], frame: Any, number: int, key: Any, weight: Any
) -> Sketch | TopK:
    sketch = make()
    try:
        sketch.update(frame[key], 1 if weight is None else frame[weight])
    except BadItem as error:
        raise type(error)(f"partition {number}: " + error.problem, error.position) from None
    return sketch
