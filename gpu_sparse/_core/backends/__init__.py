"""Where arrays live: NumPy, the CPU extension, or a GPU."""

import functools
import warnings

from ..._base import extension
from .protocol import Backend, Entries, Kernels, to_host

__all__ = ["Backend", "Entries", "Kernels", "host_backend", "numpy_backend", "to_host"]


def numpy_backend() -> Backend:
    """The NumPy backend. It is slow and readable, and the native ones must match it."""
    return Backend("numpy", batch_cells=2**21)


@functools.cache
def host_backend() -> Backend:
    """The CPU extension, or with one warning NumPy where it was not built."""
    if extension.native:
        return Backend("cpu", batch_cells=2**27)
    warnings.warn(
        f"gpu_sparse is on its slow NumPy path: no CPU extension ({extension.problem})."
        " Install a C++17 compiler and the Python headers, then reinstall gpu_sparse.",
        stacklevel=2,
    )
    return numpy_backend()
