"""Summing sketches in a tree of Dask tasks."""

from collections.abc import Sequence
from typing import Any

from .placement import device_elsewhere
from .sketch import Sketch

_FAN_IN = 2  # at most one sketch a level waits for a partner


def worker_device(sketch: Sketch) -> str:
    """Where workers measure: on their own GPU if they have one, unless told to keep off it."""
    return device_elsewhere(sketch._store.backend)


def tree_sum(tasks: Sequence[Any]) -> Any:
    """The delayed sum of delayed sketches. No task changes its input, so any can be run again."""
    import dask

    add = dask.delayed(_add_sketches)
    while len(tasks) > 1:
        groups = [tasks[i : i + _FAN_IN] for i in range(0, len(tasks), _FAN_IN)]
        tasks = [add(*group) if len(group) > 1 else group[0] for group in groups]
    return tasks[0]


def _add_sketches(*sketches: Sketch) -> Any:
    return sum(sketches)
