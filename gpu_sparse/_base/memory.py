"""Refusing an allocation that this machine cannot back, before trying it."""

import contextlib
import functools
import os
import sys
from pathlib import Path

from .checks import byte_size

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooBig(ValueError, MemoryError):
    """Arguments that ask for more memory than there is."""


@functools.cache
def host_memory() -> int:
    """Bytes of physical memory, or the container's limit if that is lower."""
    limits = [sys.maxsize]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_memory(size: int, what: str, advice: str) -> None:
    """Raise unless `size` bytes fit. A lazily zeroed array would get the process killed later."""
    if size > host_memory():
        raise TooBig(
            f"{what} is too large for this machine's {byte_size(host_memory())} of memory; {advice}"
        )
