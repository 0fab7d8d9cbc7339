"""The backends behind one protocol."""

import functools
import warnings

from .._support import extension
from .cpu import CpuBackend
from .protocol import Backend, to_host
from .reference import NumpyBackend

__all__ = ["Backend", "NumpyBackend", "host_backend", "quickest_host_backend", "to_host"]


def quickest_host_backend() -> Backend:
    """The CPU extension, or NumPy where it was not built."""
    return CpuBackend() if extension.native else NumpyBackend()


@functools.cache
def host_backend() -> Backend:
    """The same, with one warning if it is NumPy."""
    if not extension.native:
        warnings.warn(
            f"gpu_sparse is on its slow NumPy path: no CPU extension ({extension.problem})."
            " Install a C++17 compiler and the Python headers, then reinstall gpu_sparse.",
            stacklevel=2,
        )
    return quickest_host_backend()
