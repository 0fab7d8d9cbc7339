"""The kernels through NVIDIA's real compilers, which need no device."""

import io
import re
import shutil
import subprocess

import pytest

from gpu_sparse._backends import kernels

pytestmark = pytest.mark.toolchain
FILES = sorted(path.stem for path in kernels.folder().glob("*.cu"))
UNTYPED = ("encode", "select")  # these never see y
NO_SPILLS = ("combine_keys", "accumulate", "gather_sums", "bucket_medians", "candidate_medians")
USAGE = re.compile(
    r"entry function '(\w+)'.*?(\d+) bytes spill stores, (\d+) bytes spill loads.*?(\d+) registers",
    re.S,
)


@pytest.mark.parametrize("arch", ["sm_75", "sm_80", "sm_90", "sm_100", "sm_120"])
def test_nvrtc_compiles_every_kernel_and_the_hot_ones_spill_nothing(arch, record_property):
    core = pytest.importorskip("cuda.core")
    assert kernels.OPTIONS == ("--std=c++17",)
    # CuPy adds -ftz=true to the loader's options.
    options = core.ProgramOptions(
        std="c++17", arch=arch, ftz=True, ptxas_options="-v", no_cache=True
    )
    usage = {}
    for name in FILES:
        for dtype in ("float64",) if name in UNTYPED else ("float64", "float32", "int64"):
            source, log = kernels.source(name, dtype), io.StringIO()
            assert core.Program(source, "c++", options).compile("cubin", logs=log).code
            assert "warning" not in log.getvalue()
            found = USAGE.findall(log.getvalue())
            assert {row[0] for row in found} == set(re.findall(r"\nGS_KERNEL (\w+)", source))
            for kernel, stores, loads, registers in found:
                usage.setdefault(kernel, []).append((int(registers), int(stores) + int(loads)))
    worst = {kernel: tuple(map(max, zip(*rows, strict=True))) for kernel, rows in usage.items()}
    listed = ", ".join(f"{kernel} {r}/{spills}" for kernel, (r, spills) in worst.items())
    record_property("report", f"{arch} registers/spilled bytes: {listed}")
    assert [worst[kernel][1] for kernel in NO_SPILLS] == [0] * len(NO_SPILLS)


@pytest.mark.parametrize("name", FILES)
def test_each_file_compiles_alone_with_nvcc(name, tmp_path):
    if not shutil.which("nvcc"):
        pytest.skip("nvcc is not on the PATH")
    command = ["nvcc", "-std=c++17", "-arch=sm_80", "-Werror=all-warnings", "-c"]
    subprocess.run([*command, kernels.folder() / f"{name}.cu", "-o", tmp_path / "o"], check=True)
    assert (tmp_path / "o").stat().st_size


def test_headers_are_inlined_once_so_that_edits_reach_cupys_cache():
    source = kernels.source("accumulate", "int64")
    assert "#include" not in source and source.count("u64 mix64(") == 1
