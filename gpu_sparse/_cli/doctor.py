"""`gpu-sparse doctor`: what is installed, whether a GPU is in use, and whether it is right."""

import platform
import time
from argparse import Namespace

import numpy as np

import gpu_sparse as gs

from .._base import extension
from .._core.backends import devices, host_backend
from .._core.backends.cuda import CudaBackend
from .._sketches import selfcheck

_PACKAGES = "numpy scipy pyarrow python-flint cupy cupy-cuda12x cupy-cuda13x dask matplotlib"
_TIMED_UPDATES = 10**6


def _versions() -> str:
    import importlib.metadata  # which would slow the start of every command

    found = []
    for name in _PACKAGES.split():
        try:
            found.append(f"{name} {importlib.metadata.version(name)}")
        except importlib.metadata.PackageNotFoundError:
            continue
    return ", ".join(found)


def _timing(device: str, method: str = "fused") -> str:
    count = _TIMED_UPDATES if method == "fused" and device != "numpy" else _TIMED_UPDATES // 50
    keys = np.random.default_rng(0).zipf(1.1, count) % 2**32
    for _ in range(2):  # the first run compiles
        sketch = gs.Sketch(k=1000, n=2**32, device=device)
        start = time.perf_counter()
        sketch.update(keys, method=method)
        sketch.estimate([])  # waits for a GPU
        measured = time.perf_counter()
        sketch.recover()
    rate, recovery = count / (measured - start) / 1e6, 1e3 * (time.perf_counter() - measured)
    return f"{count:,} Zipf updates, {method}: {rate:.2f} M/s; recovery {recovery:.0f} ms"


def _check_gpu(number: int) -> bool:
    import cupy

    runtime = cupy.cuda.runtime
    card = runtime.getDeviceProperties(number)
    print(
        f"cuda:{number}: {card['name'].decode()}, sm_{card['major']}{card['minor']}, "
        f"driver {runtime.driverGetVersion()}, runtime {runtime.runtimeGetVersion()}"
    )
    if reason := devices.why_too_old(number):
        print(f"  not in use, because {reason}")
        return True
    backend, healthy = CudaBackend(number), True
    for case in selfcheck.QUICK + selfcheck.FULL:
        wrong = selfcheck.differences(backend, host_backend(), **case)
        name = ", ".join(
            f"{key}={value}" for key, value in case.items() if key in ("scheme", "k", "dtype")
        )
        print(f"  {name}: {'DIFFERS in ' + ', '.join(wrong) if wrong else 'same as the CPU'}")
        healthy &= not wrong
    for method in ("fused", "sparse") if healthy else ():
        print(f"  {_timing(backend.device, method)}")
    return healthy


def run(arguments: Namespace) -> int:
    """Print a report for a bug tracker. Fails if a GPU gives a wrong answer or cannot run."""
    print(f"gpu_sparse {gs.__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(_versions())
    if extension.native:
        print(f"cpu: the extension is built, and uses up to {gs.get_threads()} threads")
    else:
        print(f"cpu: the extension is missing ({extension.problem}), so NumPy does its work")
    print(f"  {_timing(host_backend().device)}")
    if reason := devices.why_no_gpu():
        print(f"cuda: not in use, because {reason}")
        return 0
    import cupy

    healthy = True
    for number in range(cupy.cuda.runtime.getDeviceCount()):
        try:
            healthy &= _check_gpu(number)
        except Exception as error:  # whatever it is, it belongs in the report
            print(f"  FAILED: {type(error).__name__}: {error}")
            healthy = False
    return 0 if healthy else 1
