"""The backends behind one protocol."""

import functools
import warnings

from .._support import extension
from .cpu import CpuBackend
from .protocol import Backend, to_host
from .reference import NumpyBackend

__all__ = ["Backend", "NumpyBackend", "host_backend", "to_host"]


@functools.cache
def host_backend() -> Backend:
    """The CPU extension, or NumPy with one warning where it was not built."""
    if extension.native:
        return CpuBackend()
    warnings.warn(
        f"gpu_sparse is on its slow NumPy path: no CPU extension ({extension.problem})."
        " Install a C++17 compiler and the Python headers, then reinstall gpu_sparse.",
        stacklevel=2,
    )
    return NumpyBackend()
