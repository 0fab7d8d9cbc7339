import contextlib
import dataclasses
import json
import os
from pathlib import Path

import pytest
from numpy._core._multiarray_umath import __cpu_features__

from gpu_sparse._cli import main
from gpu_sparse._columns.inbox import Capacity
from gpu_sparse._core.backends import devices
from gpu_sparse._sketches import backlog, device_inbox

# PyLops would import parts of CuPy that need cuBLAS, which the tests do not install.
os.environ.setdefault("CUPY_PYLOPS", "0")
# galois compiles with Numba, and optimising takes longer than the tests' small problems.
os.environ.setdefault("NUMBA_OPT", "0")


@pytest.fixture
def data():
    """The folder of public data sets."""
    if "GPU_SPARSE_DATA" not in os.environ:
        pytest.skip("GPU_SPARSE_DATA is not set")
    return Path(os.environ["GPU_SPARSE_DATA"])


def _emulated(**settings):
    from emulation.stand_in import emulated

    return emulated(**settings)


def _device(name):
    if name == "gpu":
        if reason := devices.why_no_gpu():
            pytest.skip(f"no real GPU: {reason}")
        return contextlib.nullcontext("cuda")
    if name.startswith("emulated"):
        return _emulated(reverse=name.endswith("reversed"))
    return contextlib.nullcontext(name)


GPU = pytest.param("gpu", marks=pytest.mark.gpu)


@pytest.fixture(params=["emulated", "emulated-reversed", GPU])
def cuda(request):
    """The device name "cuda": emulated in both thread orders, and real where there is one."""
    with _device(request.param):
        yield "cuda"


@pytest.fixture(params=["cpu", "numpy", "emulated", GPU])
def device(request):
    """Each backend's device name."""
    with _device(request.param):
        yield request.param if request.param in ("cpu", "numpy") else "cuda"


#: The instruction sets of the CPU kernels, with the features that each needs, as NumPy names them.
INSTRUCTIONS = {"avx512": ["AVX512BW", "AVX512DQ", "AVX512VL"], "avx2": ["AVX2"], "portable": []}


@pytest.fixture(params=INSTRUCTIONS)
def simd(request, monkeypatch):
    """Holds the CPU kernels to each instruction set. Skips one that this processor lacks."""
    if not all(__cpu_features__.get(feature) for feature in INSTRUCTIONS[request.param]):
        pytest.skip(f"this processor has no {request.param}")
    monkeypatch.setenv("GPU_SPARSE_SIMD", request.param)
    return request.param


@pytest.fixture
def no_inbox(monkeypatch):
    """Makes batches go to y in the call that brings them, where `lean` does not stage them."""
    monkeypatch.setattr(backlog, "_capacity", lambda phi: Capacity(0, 0, 0))
    monkeypatch.setattr(device_inbox, "LARGEST_BATCH", 0)


@pytest.fixture
def machine():
    """Two emulated GPUs, whose state and log the test can see."""
    with _emulated() as state:
        yield state


@pytest.fixture
def emulate():
    """Makes emulated GPUs with given settings."""
    return _emulated


@dataclasses.dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def items(self):
        assert self.code == 0, self.err
        return {item["key"]: item["value"] for item in json.loads(self.out)["items"]}


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs the command in a scratch folder. Text arguments are split at spaces."""
    monkeypatch.chdir(tmp_path)

    def command(*parts):
        words = [
            w for part in parts for w in (part.split() if isinstance(part, str) else [str(part)])
        ]
        try:
            code = main(words)
        except SystemExit as stop:
            code = stop.code
        return Outcome(code, *capsys.readouterr())

    return command


@pytest.fixture
def top(run, tmp_path):
    """`top` on a file with these contents, as users run it or with the flags of a `sketch`."""

    def command(contents, flags="--key item --weight n", name="in.csv", sketch=""):
        if contents is not None:
            (tmp_path / name).write_bytes(
                contents.encode() if isinstance(contents, str) else contents
            )
        return run("top", name, sketch, "--format json", flags)

    return command


def pytest_terminal_summary(terminalreporter):
    """Show the lines that tests recorded as "report": the kernels' registers and spills."""
    for test in terminalreporter.getreports("passed"):
        for name, line in test.user_properties:
            if name == "report":
                terminalreporter.line(line)
