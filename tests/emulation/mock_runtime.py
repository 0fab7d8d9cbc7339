"""The real CuPy over a mock CUDA runtime. Import this before anything imports CuPy.

Device memory is host memory, streams do nothing, and every kernel, CuPy's own too, is built by g++
and run by the emulator. CuPy's compiled modules call the runtime through the C functions that two
of them export in `__pyx_capi__`, so those are replaced before the others load.
"""

import ctypes
import itertools
import os
import re
import sys
import types
from pathlib import Path

import numpy as np

assert "cupy" not in sys.modules
os.environ["CUPY_ACCELERATORS"] = ""  # CUB is compiled into CuPy, for a real device

from cupy_backends.cuda.api import driver, runtime  # noqa: E402

from . import modules  # noqa: E402

SOURCES = []  #: of every module that CuPy asked to compile, with its options
_TYPES = {"PyObject *": ctypes.py_object, "int": ctypes.c_int, "unsigned int": ctypes.c_uint}
_LIMITS = {1: 1024, 2: 1024, 5: 2**31 - 1, 10: 32, 16: 1, 75: 8}  # by cudaDeviceAttr
_capsule = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)(
    ("PyCapsule_New", ctypes.pythonapi)
)
_kept, _memory, _functions, _libraries, _handles = [], {}, [None], [None], itertools.count(16)


def _replace(module, name, function):
    signature = repr(module.__pyx_capi__[name]).split('"')[1]
    result, parameters = re.fullmatch(r"(.*?) ?\((.*)\)", signature).groups()
    kinds = [
        _TYPES.get(kind.removesuffix(" __pyx_skip_dispatch"), ctypes.c_ssize_t)
        for kind in [result, *parameters.split(", ")]
        if kind != "void"
    ]
    callback = ctypes.PYFUNCTYPE(*kinds)(function)
    _kept.append((callback, name_bytes := signature.encode()))
    module.__pyx_capi__[name] = _capsule(ctypes.cast(callback, ctypes.c_void_p), name_bytes, None)
    setattr(module, name, function)


def _allocate(size, *_):
    block = np.full(size + 512, 0xA5, np.uint8)
    _memory[address := block.ctypes.data + -block.ctypes.data % 512] = block
    return address


def _free(address, *_):
    _memory.pop(address, None)


def _copy(target, source, size, *_):
    ctypes.memmove(target, source, size)


def _fill(target, byte, size, *_):
    ctypes.memset(target, byte, size)


def _function(module, name, *_):
    _functions.append(_libraries[module][f"launch_{name}"])
    return len(_functions) - 1


def _launch(function, blocks, y, z, threads, height, depth, shared, stream, arguments, *_):
    launch = modules.Launch(blocks, threads, 0, 0, 0, None, arguments)
    _functions[function](ctypes.byref(launch))
    if launch.error or (y, z, height, depth, shared) != (1, 1, 1, 1, 0):
        print(launch.error or "an unsupported launch", file=sys.stderr)
        os._exit(1)  # an exception cannot leave a callback


def _constant(value):
    return lambda *_: value


for _names, _does in {
    "malloc hostAlloc": _allocate,
    "free freeHost": _free,
    "memcpy memcpyAsync": _copy,
    "memset memsetAsync": _fill,
    "getDevice eventQuery streamQuery streamIsCapturing pointerGetMemoryType": _constant(0),
    "getDeviceCount": _constant(1),
    "driverGetVersion runtimeGetVersion": _constant(13_000),
    "getDeviceProperties": _constant({"warpSize": 32, "name": b"Mock", "major": 8, "minor": 0}),
    "memGetInfo": _constant((2**33, 2**33)),
    "deviceGetAttribute": lambda attribute, *_: _LIMITS.get(attribute, 0),
    "eventCreate eventCreateWithFlags streamCreate streamCreateWithFlags": lambda *_: next(
        _handles
    ),
    "streamCreateWithPriority": lambda *_: next(_handles),
    "setDevice deviceSynchronize _ensure_context streamSynchronize streamWaitEvent": _constant(
        None
    ),
    "eventRecord eventSynchronize eventDestroy streamDestroy": _constant(None),
}.items():
    for _name in _names.split():
        _replace(runtime, _name, _does)
_replace(driver, "moduleLoadData", lambda image, *_: int(image))
_replace(driver, "moduleGetFunction", _function)
_replace(driver, "moduleUnload", _constant(None))
_replace(driver, "launchKernel", _launch)
_replace(driver, "ctxGetCurrent", _constant(1))

import cupy  # noqa: E402
import cupyx.scipy.sparse  # noqa: E402
from cupy.cuda import compiler, function, thrust  # noqa: E402


def _compile(source, options=(), **_):
    SOURCES.append((source, options))
    if "GS_KERNEL" in source:
        library = modules.build(source, False)
    else:
        library = modules.build_cupys(source, Path(cupy.__file__).parent / "_core" / "include")
    _libraries.append(library)
    module = function.Module()
    module.load(b"%d" % (len(_libraries) - 1))
    return module


def _on_host(address, shape, dtype):
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    return np.frombuffer((ctypes.c_char * size).from_address(address), dtype).reshape(shape)


def _argsort(dtype, order, data, keys, shape, *_):
    _on_host(order, shape, np.int64)[...] = _on_host(data, shape, dtype).argsort(kind="stable")


# Thrust and cuSPARSE are NVIDIA's compiled code, so NumPy and SciPy do their work.
compiler._compile_module_with_cache = _compile
thrust.sort = lambda dtype, data, keys, shape, *_: _on_host(data, shape, dtype).sort()
thrust.argsort = _argsort
sys.modules["cupyx.cusparse"] = cupyx.cusparse = types.ModuleType("cupyx.cusparse")
cupyx.cusparse.MatDescriptor = types.SimpleNamespace(create=object)
for _kind in cupyx.scipy.sparse.csc_matrix, cupyx.scipy.sparse.csr_matrix:
    _kind.__matmul__ = lambda matrix, other: cupy.asarray(matrix.get() @ other.get())


def pytest_sessionfinish(session):
    """Leave without Python's shutdown, during which CuPy would call functions that are gone."""
    session.config.add_cleanup(lambda: (sys.stdout.flush(), os._exit(session.exitstatus)))
