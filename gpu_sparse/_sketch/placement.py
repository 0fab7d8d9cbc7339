"""From a `device` argument to a backend that has been checked."""

import functools
import re

from .._backends import Backend, NumpyBackend, devices, host_backend
from .._backends.devices import DeviceError
from .._support.checks import show


def select(device: str) -> Backend:
    """The backend that a `device` argument names."""
    if not isinstance(device, str):
        raise TypeError(f"device must be a string, got {show(device)}")
    if device == "numpy":
        return NumpyBackend()
    if device == "cpu" or (device == "auto" and devices.why_no_gpu()):
        return host_backend()
    if named := re.fullmatch(r"auto|cuda(?::([0-9]{1,6}))?", device):
        return gpu_backend(devices.device_number(int(named[1]) if named[1] else None))
    raise ValueError(f"device must be auto, cpu, numpy, cuda or cuda:N; got {show(device)}")


@functools.cache
def gpu_backend(number: int) -> Backend:
    """The backend of one GPU, once it has given the CPU's answers to a small problem."""
    from .._backends.cuda import CudaBackend
    from .selfcheck import QUICK, differences

    backend, advice = CudaBackend(number), "Use device='cpu', and report `gpu-sparse doctor`."
    try:
        wrong = [step for case in QUICK for step in differences(backend, host_backend(), **case)]
    except MemoryError:
        raise
    except Exception as error:
        raise DeviceError(f"{backend.device} could not run its check: {error}. {advice}") from error
    if wrong:
        raise DeviceError(
            f"{backend.device} disagrees with the CPU in {', '.join(dict.fromkeys(wrong))}, so "
            f"gpu_sparse refuses to use it. {advice}"
        )
    return backend
