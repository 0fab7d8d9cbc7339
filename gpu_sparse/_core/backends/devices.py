"""Whether there is a GPU, found out without importing CuPy where there is no driver."""

import ctypes
import functools
import importlib.util
import os
import re
import sys


class DeviceError(ValueError, RuntimeError):
    """A GPU that was asked for and cannot be used."""


_NO_CUPY = "CuPy is not installed (the extras cuda12 and cuda13 install it)"
_NO_DRIVER = "no NVIDIA driver was found"
_NO_CARD = "the NVIDIA driver reports no GPU"
_FORKED = (
    "this process was forked after CUDA had started, which CUDA does not survive; start it with "
    "multiprocessing's 'spawn' or 'forkserver'"
)


def _has_driver() -> bool:
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


@functools.cache
def _first_look() -> tuple[str, int]:
    """Why no GPU can be used, if none can; and the id of the process, since asking starts CUDA."""
    if "cupy" not in sys.modules:
        if importlib.util.find_spec("cupy") is None:
            return _NO_CUPY, 0
        if not _has_driver():
            return _NO_DRIVER, 0
    try:
        import cupy

        if not cupy.cuda.runtime.getDeviceCount():
            return _NO_CARD, 0
        if tuple(map(int, re.findall(r"\d+", cupy.__version__)[:2])) < (14, 1):
            return (
                f"CuPy {cupy.__version__} is older than 14.1, and can sort wrongly",
                0,
            )
        return "", os.getpid()
    except (ImportError, RuntimeError) as error:
        if "cudaErrorNoDevice" in str(error):
            return _NO_CARD, 0
        return f"CuPy cannot reach a GPU ({str(error).strip()})" if _has_driver() else _NO_DRIVER, 0


def why_no_gpu() -> str:
    """The reason why no GPU can be used, or an empty string if one can."""
    reason, process = _first_look()
    return reason or ("" if process == os.getpid() else _FORKED)


def is_expected(reason: str) -> bool:
    """Whether the reason is just that this is no machine for a GPU."""
    return reason in (_NO_CUPY, _NO_DRIVER, _NO_CARD)


def require_gpu() -> None:
    """Raise if no GPU can be used."""
    if reason := why_no_gpu():
        raise DeviceError(f"a GPU was asked for, but {reason}")


def device_number(number: int | None) -> int:
    """The number of a GPU that exists; by default that of CuPy's current device."""
    require_gpu()
    import cupy

    if number is None:
        return int(cupy.cuda.runtime.getDevice())
    if number >= (count := cupy.cuda.runtime.getDeviceCount()):
        raise DeviceError(f"there is no cuda:{number}: the GPUs go up to cuda:{count - 1}")
    return number


def why_too_old(number: int) -> str:
    """The reason why this GPU cannot run the kernels, or an empty string."""
    import cupy

    major, minor = divmod(int(cupy.cuda.Device(number).compute_capability), 10)
    card = f"cuda:{number} has compute capability {major}.{minor}"
    if major < 7:
        return f"{card}, and the kernels need 7.0"
    if (major, minor) < (7, 5) and cupy.cuda.runtime.runtimeGetVersion() >= 13000:
        return f"{card}, which CUDA 13 cannot compile for; install the cuda12 extra in its place"
    return ""
