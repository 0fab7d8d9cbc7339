"""The CUDA sources, assembled as NVRTC gets them."""

import functools
import re
from pathlib import Path

OPTIONS = ("--std=c++17",)
THREADS = 256  # as in device.cuh
_WIDE = "float64", "int64"  # the types of values, and of the copy of y that is decoded
#: Each `.cu` file, with the types that it is compiled for.
FILES = {
    **dict.fromkeys(["accumulate", "cipher_cells", "estimate", "words"], (*_WIDE, "float32")),
    **dict.fromkeys(["combine", "deal", "decode", "dense", "gather", "peel", "survey"], _WIDE),
    **dict.fromkeys(["encode", "input", "medians", "select"], ("float64",)),
}
_INCLUDE = re.compile(r'^#include "(.+)"$', re.MULTILINE)
_C_TYPES = {"float64": "double", "float32": "float", "int64": "long long"}


def folder() -> Path:
    """`cuda_kernels/`: inside the package when installed, and beside it in a checkout."""
    package = Path(__file__).parents[2]
    installed = package / "cuda_kernels"
    return installed if installed.is_dir() else package.parent / "cuda_kernels"


def path_of(name: str) -> Path:
    """The `.cu` file of this name, in whichever folder it is."""
    (path,) = folder().glob(f"*/{name}.cu")
    return path


@functools.cache
def source(name: str, dtype: str, defines: str = "") -> str:
    """One `.cu` file for measurements of `dtype`, after any `defines`, with its headers inlined.

    CuPy's disk cache looks at this text alone, so an included header's edits would go unnoticed.
    """
    assert dtype in FILES[name]
    seen: set[Path] = set()

    def expand(path: Path) -> str:
        path = path.resolve()
        if path in seen:
            return ""
        seen.add(path)
        text = path.read_text(encoding="utf-8").replace("#pragma once\n", "")
        return _INCLUDE.sub(lambda match: expand(path.parent / match[1]), text)

    return f"#define GS_T {_C_TYPES[dtype]}\n{defines}{expand(path_of(name))}"
