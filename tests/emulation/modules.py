"""CUDA source compiled by the host compiler against cuda_shim.h, and launched with checks."""

import ctypes
import fcntl
import functools
import hashlib
import os
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from support import SANITIZE

HERE = Path(__file__).parent
CACHE = Path(tempfile.gettempdir(), f"gpu_sparse_emulation_{os.getuid()}")
SANITIZING = bool(os.environ.get("EMULATOR_SANITIZE"))
COUNTS = [
    "atomics",
    "hottest",
    "atomic_requests",
    "atomic_segments",
    "other_requests",
    "other_segments",
    "warps",
    "busiest_warp",
]
# The hooks of ThreadSanitizer are ours, so its library stays out.
TRACE = "-fsanitize=thread", "--param=tsan-instrument-func-entry-exit=0", "-nodefaultlibs"


class Launch(ctypes.Structure):
    """As in runtime.h."""

    _fields_ = (
        *((name, ctypes.c_uint64) for name in ("blocks", "threads", "reversed", "traced", "count")),
        ("ranges", ctypes.c_void_p),
        ("arguments", ctypes.c_void_p),
        ("error", ctypes.c_char_p),
        *((name, ctypes.c_uint64) for name in COUNTS),
    )


def _compiled(text, *flags):
    flags = ["-std=c++17", "-shared", "-fPIC", "-fno-gnu-unique", f"-I{HERE}", *flags]
    names = text + (HERE / "runtime.h").read_text() + str([f for f in flags if f[:2] != "-I"])
    library = CACHE / f"{hashlib.sha256(names.encode()).hexdigest()[:24]}.so"
    CACHE.mkdir(mode=0o700, exist_ok=True)
    with library.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # workers that want the same library build it once
        if not library.exists():
            partial = library.with_suffix(f".{os.getpid()}")
            clean = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
            command = ["g++", "-x", "c++", "-", "-x", "none", *flags, "-o", partial]
            subprocess.run(command, input=text, text=True, check=True, env=clean)
            partial.replace(library)
    return str(library)


@functools.cache
def _runtime():
    # Under ASan it must announce each switch of stacks, but its own accesses are not under test.
    checks = ["-fsanitize=address", "--param=asan-instrument-reads=0"] * SANITIZING
    return _compiled((HERE / "runtime.cpp").read_text(), "-O2", *checks)


@functools.cache
def build(code, traced):
    """The source as a shared library; with the sanitizers if EMULATOR_SANITIZE is set."""
    exports = "".join(f"EXPORT_KERNEL({name})\n" for name in re.findall(r"\nGS_KERNEL (\w+)", code))
    text = '#include "runtime.h"\n' + (HERE / "cuda_shim.h").read_text() + code + exports
    flags = ["-Og", *SANITIZE] if SANITIZING else ["-O1", *TRACE * traced]
    return ctypes.PyDLL(_compiled(text, *flags, _runtime()))  # the GIL guards the fibres


def build_cupys(code, include):
    """One of CuPy's generated modules. Of its headers, only that of arrays suits a host."""
    code = re.sub(r"#include <cupy/(?!carray).*", "", code)
    names = re.findall(r'extern "C"\s+__global__\s+void\s+(\w+)', code)
    text = (
        (HERE / "cupy_shim.h").read_text() + code + "".join(f"EXPORT_LAUNCH({n})\n" for n in names)
    )
    if "struct half" not in Path(include, "cupy/float16.cuh").read_text():
        text = "#define CUPY_LACKS_HALF\n" + text
    return ctypes.PyDLL(_compiled(text, "-O0", "-w", "-fpermissive", f"-I{include}", _runtime()))


def checked(library, name, grid, block, arguments):
    """The bytes of each argument: of a NumPy scalar, or of an array's address."""
    signature = ctypes.create_string_buffer(256)
    library[f"signature_{name}"](signature)
    parameters = signature.value.decode().split()
    if len(arguments) != len(parameters):
        raise TypeError(f"{name} takes {len(parameters)} arguments, got {len(arguments)}")
    if len(grid) != 1 or len(block) != 1 or grid[0] < 1 or not 0 < block[0] <= 1024:
        raise ValueError(f"bad launch shape {grid}, {block}")
    cells = []
    for position, (argument, expected) in enumerate(zip(arguments, parameters, strict=True)):
        pointer = isinstance(argument, np.ndarray)
        if not pointer and not isinstance(argument, np.generic):
            raise TypeError(
                f"{name} argument {position} is a {type(argument).__name__} of no width"
            )
        given = f"{argument.dtype.kind}{argument.dtype.itemsize}{'*' * pointer}"
        if given != expected:
            raise TypeError(f"{name} argument {position} must be {expected}, got {given}")
        if pointer and not argument.flags.c_contiguous:
            raise ValueError(f"{name} argument {position} is not contiguous")
        cells.append(np.array(argument.ctypes.data, np.uint64) if pointer else np.array(argument))
    return cells


def run(library, name, grid, block, cells, memory, reverse, traced):
    """Run a kernel on the byte arrays in `memory`, and return its counts."""
    addresses = np.array([cell.ctypes.data for cell in cells], np.uint64)
    ranges = np.array([(a.ctypes.data, a.ctypes.data + len(a)) for a in memory], np.uint64)
    shape = grid[0], block[0], reverse, traced, len(memory)
    launch = Launch(*shape, ranges.ctypes.data, addresses.ctypes.data)
    library[f"launch_{name}"](ctypes.byref(launch))
    if launch.error:
        raise RuntimeError(f"{name}: {launch.error.decode()}")
    return {count: getattr(launch, count) for count in COUNTS}
