"""The backends behind one protocol, and the choice among them."""

import functools
import warnings

from .. import _extension
from .._checks import show
from .cpu import CpuBackend
from .protocol import Backend, to_host
from .reference import NumpyBackend

__all__ = ["Backend", "host_backend", "select", "to_host"]


def select(device: str) -> Backend:
    """The backend that a `device` argument names."""
    if not isinstance(device, str):
        raise TypeError(f"device must be a string, got {show(device)}")
    if device == "numpy":
        return NumpyBackend()
    if device in ("cpu", "auto"):
        return host_backend()
    raise ValueError(f"device must be auto, cpu, numpy, cuda or cuda:N; got {show(device)}")


@functools.cache
def host_backend() -> Backend:
    """The CPU extension, or NumPy with one warning where it was not built."""
    if _extension.native:
        return CpuBackend()
    warnings.warn(
        f"gpu_sparse is on its slow NumPy path: the CPU extension is missing ({_extension.problem})."
        " Install a C++17 compiler and the Python headers, then reinstall gpu_sparse.",
        stacklevel=2,
    )
    return NumpyBackend()
