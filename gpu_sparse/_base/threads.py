"""How many threads the CPU backend uses."""

import collections
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from .checks import integer

_Item = TypeVar("_Item")
_MOST = 1024
_chosen: int | None = None


def set_threads(count: int | None) -> None:
    """Set the CPU backend's thread count for this process. Results do not depend on it.

    `None` restores the default: `GPU_SPARSE_THREADS`, or else the CPUs this process may run on.
    """
    global _chosen
    _chosen = None if count is None else integer("count", count, 1, _MOST)


def in_parallel(tasks: Iterable[Callable[[], _Item] | _Item], threads: int) -> Iterator[_Item]:
    """The results of some tasks in order, a few at a time. A result may stand for a task."""
    begun = collections.deque[Future[_Item] | _Item]()

    def oldest() -> _Item:
        found = begun.popleft()
        return found.result() if isinstance(found, Future) else found

    with ThreadPoolExecutor(threads, "gpu-sparse worker") as pool:
        for task in tasks:
            if callable(task):
                begun.append(pool.submit(task) if threads > 1 else task())
            else:
                begun.append(task)
            if len(begun) > threads:
                yield oldest()
        while begun:
            yield oldest()


def one_ahead(items: Iterator[_Item]) -> Iterator[_Item]:
    """The same items, none of which is None. Each is made on a thread while the last is in use."""
    if get_threads() == 1:
        yield from items
        return
    with ThreadPoolExecutor(1, "gpu-sparse ahead") as pool:
        coming = pool.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, items, None)
            yield item


def get_threads() -> int:
    """The most threads that the CPU backend will use in a call."""
    if _chosen:
        return _chosen
    if setting := os.environ.get("GPU_SPARSE_THREADS"):
        if not (setting.isdecimal() and 1 <= int(setting) <= _MOST):
            raise ValueError(f"GPU_SPARSE_THREADS must be from 1 to {_MOST}, got {setting!r}")
        return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
