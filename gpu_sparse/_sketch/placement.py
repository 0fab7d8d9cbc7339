"""From a `device` argument to a backend that has been checked."""

import functools
import re
import warnings

from .._backends import Backend, NumpyBackend, devices, host_backend
from .._backends.devices import DeviceError
from .._support.checks import show


def select(device: str) -> Backend:
    """The backend that a `device` argument names."""
    if not isinstance(device, str):
        raise TypeError(f"device must be a string, got {show(device)}")
    if device == "numpy":
        return NumpyBackend()
    if device == "cpu":
        return _chosen_cpu(host_backend())
    if device == "auto":
        return host_backend() if devices.why_no_gpu() else _automatic(devices.device_number(None))
    if named := re.fullmatch(r"cuda(?::([0-9]{1,6}))?", device):
        return gpu_backend(devices.device_number(int(named[1]) if named[1] else None))
    raise ValueError(f"device must be auto, cpu, numpy, cuda or cuda:N; got {show(device)}")


def device_elsewhere(backend: Backend) -> str:
    """The `device` for a copy in another process, which keeps off GPUs if this one was told to."""
    if backend.device == "numpy":
        return "numpy"
    return "cpu" if backend is _chosen_cpu(host_backend()) else "auto"


@functools.cache
def _chosen_cpu(host: Backend) -> Backend:
    """A twin of the host's backend, to tell a CPU that was asked for from an automatic one."""
    return type(host)()


class _Unusable(DeviceError):
    """A GPU that cannot run the kernels, as opposed to one that runs them wrongly."""


@functools.cache
def _automatic(number: int) -> Backend:
    try:
        return gpu_backend(number)
    except _Unusable as error:
        warnings.warn(f"gpu_sparse is using the CPU, since {error}", stacklevel=4)
        return host_backend()


@functools.cache
def gpu_backend(number: int) -> Backend:
    """The backend of one GPU, once it has given the CPU's answers to a small problem."""
    from .._backends.cuda import CudaBackend
    from .selfcheck import QUICK, differences

    advice = "Use device='cpu', and report `gpu-sparse doctor`."
    try:
        backend = CudaBackend(number)
        wrong = [step for case in QUICK for step in differences(backend, host_backend(), **case)]
    except MemoryError:
        raise
    except Exception as error:
        raise _Unusable(f"cuda:{number} could not run its check: {error}. {advice}") from error
    if wrong:
        raise DeviceError(
            f"{backend.device} disagrees with the CPU in {', '.join(dict.fromkeys(wrong))}, so "
            f"gpu_sparse refuses to use it. {advice}"
        )
    return backend
