"""The kernels through NVIDIA's real compilers, which need no device."""

import re
import shutil
import subprocess

import pytest

from gpu_sparse._core.backends import sources

from emulation.compiling import ARCHITECTURES, USAGE, compiled

pytestmark = pytest.mark.toolchain
FILES = sorted(path.stem for path in sources.folder().glob("*/*.cu"))


@pytest.mark.parametrize("arch", ARCHITECTURES)
def test_cupy_compiles_every_kernel_and_none_spills(arch, record_property):
    pytest.importorskip("cupy")
    usage = {}
    for name in FILES:
        for dtype in sources.FILES[name]:
            source = sources.source(name, dtype)
            cubin, log, options = compiled(source, arch)
            assert cubin and "warning" not in log and {"-ftz=true", f"-arch=sm_{arch}"} < {*options}
            found = USAGE.findall(log)
            assert {row[0] for row in found} == set(re.findall(r"\nGS_KERNEL (\w+)", source))
            for kernel, stores, loads, registers in found:
                usage.setdefault(kernel, []).append((int(registers), int(stores) + int(loads)))
    worst = {kernel: tuple(map(max, zip(*rows, strict=True))) for kernel, rows in usage.items()}
    listed = ", ".join(f"{kernel} {registers}" for kernel, (registers, _) in worst.items())
    record_property("report", f"sm_{arch} registers: {listed}")
    assert {kernel: spills for kernel, (_, spills) in worst.items() if spills} == {}
    assert worst["accumulate"][0] <= 64


@pytest.mark.parametrize("name", FILES)
def test_each_file_compiles_alone_with_nvcc(name, tmp_path):
    if not shutil.which("nvcc"):
        pytest.skip("nvcc is not on the PATH")
    command = ["nvcc", "-std=c++17", "-arch=sm_80", "-Werror=all-warnings", "-c"]
    subprocess.run([*command, sources.path_of(name), "-o", tmp_path / "o"], check=True)
    assert (tmp_path / "o").stat().st_size


def test_headers_are_inlined_once_so_that_edits_reach_cupys_cache():
    source = sources.source("accumulate", "int64")
    assert "#include" not in source and source.count("u64 mix64(") == 1
