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

SHIM = Path(__file__).with_name("cuda_shim.h")
CACHE = Path(tempfile.gettempdir(), f"gpu_sparse_emulation_{os.getuid()}")


@functools.cache
def build(code):
    """The source as a shared library; with the sanitizers if EMULATOR_SANITIZE is set."""
    exports = "".join(f"EXPORT_KERNEL({name})\n" for name in re.findall(r"\nGS_KERNEL (\w+)", code))
    text = SHIM.read_text() + code + exports
    flags = ["-std=c++17", "-O1", "-shared", "-fPIC", "-fno-gnu-unique"]
    flags += SANITIZE if os.environ.get("EMULATOR_SANITIZE") else []
    library = CACHE / f"{hashlib.sha256((text + str(flags)).encode()).hexdigest()[:24]}.so"
    CACHE.mkdir(mode=0o700, exist_ok=True)
    with library.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # workers that want the same library build it once
        if not library.exists():
            partial = library.with_suffix(f".{os.getpid()}")
            clean = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
            command = ["g++", *flags, "-x", "c++", "-", "-o", partial]
            subprocess.run(command, input=text, text=True, check=True, env=clean)
            partial.replace(library)
    return ctypes.CDLL(str(library))


def launch(library, name, grid, block, arguments, reverse):
    """Run a kernel on NumPy arrays and scalars. Returns how many atomic adds it did."""
    describe, run = library[f"signature_{name}"], library[f"launch_{name}"]
    describe.restype, run.restype = ctypes.c_char_p, ctypes.c_longlong
    parameters = describe().decode().split()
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
    addresses = (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells))
    atomics = run(grid[0], block[0], ctypes.c_bool(reverse), addresses)
    if atomics < 0:
        raise RuntimeError(f"{name}: only some threads of a block reached a barrier")
    return atomics
