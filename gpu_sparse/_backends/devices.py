"""Whether there is a GPU, found out without importing CuPy where there is no driver."""

import ctypes
import functools
import importlib.util
import sys


class DeviceError(ValueError, RuntimeError):
    """A GPU that was asked for and cannot be used."""


@functools.cache
def why_no_gpu() -> str:
    """The reason why no GPU can be used, or an empty string if one can."""
    if "cupy" not in sys.modules:
        if importlib.util.find_spec("cupy") is None:
            return "CuPy is not installed (the extras cuda12 and cuda13 install it)"
        try:
            ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
        except OSError:
            return "no NVIDIA driver was found"
    try:
        import cupy

        count = cupy.cuda.runtime.getDeviceCount()
    except (ImportError, RuntimeError) as error:
        return f"CuPy cannot reach a GPU ({str(error).strip()})"
    return "" if count else "the NVIDIA driver reports no GPU"


def device_number(number: int | None) -> int:
    """The number of a GPU that exists; by default that of CuPy's current device."""
    if reason := why_no_gpu():
        raise DeviceError(f"a GPU was asked for, but {reason}")
    import cupy

    if number is None:
        return int(cupy.cuda.runtime.getDevice())
    if number >= (count := cupy.cuda.runtime.getDeviceCount()):
        raise DeviceError(f"there is no cuda:{number}: the GPUs go up to cuda:{count - 1}")
    return number
