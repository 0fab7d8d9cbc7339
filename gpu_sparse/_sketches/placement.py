"""From a `device` argument to a backend that has been checked."""

import copy
import functools
import re
import sys
import warnings

from .._base.checks import show
from .._core.backends import Backend, devices, host_backend, numpy_backend
from .._core.backends.cuda import CudaBackend
from .._core.backends.devices import DeviceError
from .._core.plan import Plan
from . import selfcheck


def select(device: str, plan: Plan) -> Backend:
    """The backend that a `device` argument names. A GPU first checks the plan's kernels."""
    if not isinstance(device, str):
        raise TypeError(f"device must be a string, got {show(device)}")
    if device == "numpy":
        return numpy_backend()
    if device == "cpu":
        backend = copy.copy(host_backend())
        backend.chosen = True
        return backend
    if device == "auto":
        reason = devices.why_no_gpu() or _why_unusable(
            devices.device_number(None), selfcheck.cases_for(plan)
        )
        if reason and not devices.is_expected(reason):
            _warn_once(reason)
        return host_backend() if reason else gpu_backend(devices.device_number(None))
    if named := re.fullmatch(r"cuda(?::([0-9]{1,6}))?", device):
        number = devices.device_number(int(named[1]) if named[1] else None)
        _check(number, selfcheck.cases_for(plan))
        return gpu_backend(number)
    raise ValueError(f"device must be auto, cpu, numpy, cuda or cuda:N; got {show(device)}")


def device_elsewhere(backend: Backend) -> str:
    """The `device` for a copy in another process, which keeps off GPUs if this one was told to."""
    if backend.device == "numpy":
        return "numpy"
    return "cpu" if backend.chosen else "auto"


class _Unusable(DeviceError):
    """A GPU that cannot run the kernels, as opposed to one that runs them wrongly."""


@functools.cache
def _why_unusable(number: int, cases: selfcheck.Cases) -> str:
    try:
        _check(number, cases)
    except _Unusable as error:
        return str(error)
    return ""


@functools.cache
def _warn_once(reason: str) -> None:
    warnings.warn(f"gpu_sparse is using the CPU, since {reason}", stacklevel=4)


@functools.cache
def gpu_backend(number: int) -> Backend:
    """The backend of one GPU."""
    return CudaBackend(number)


@functools.cache
def _check(number: int, cases: selfcheck.Cases) -> None:
    """Raise unless the GPU gives the CPU's answers to these small problems."""
    if reason := devices.why_too_old(number):
        raise _Unusable(reason)
    if sys.stderr is not None and sys.stderr.isatty():
        print(f"gpu_sparse: compiling and checking kernels for cuda:{number}", file=sys.stderr)
    advice = "Use device='cpu', and report `gpu-sparse doctor`."
    try:
        backend = gpu_backend(number)
        found = (selfcheck.differences(backend, host_backend(), **dict(case)) for case in cases)
        wrong = [step for steps in found for step in steps]
    except MemoryError:
        raise
    except Exception as error:
        raise _Unusable(f"cuda:{number} could not run its check: {error}. {advice}") from error
    if wrong:
        raise DeviceError(
            f"{backend.device} disagrees with the CPU in {', '.join(dict.fromkeys(wrong))}, so "
            f"gpu_sparse refuses to use it. {advice}"
        )
