"""The package as a whole: its surface, its layers, its start-up and its installation."""

import os
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

import gpu_sparse as gs

from support import SANITIZE, python, sanitizer_variables

ROOT = Path(__file__).parents[1]
README_EXAMPLE = """
import doctest, pathlib, sys
text = pathlib.Path(sys.argv[1]).read_text().split("```")[1]
examples = doctest.DocTestParser().get_doctest(text, {}, "", "", 0)
failed, tried = doctest.DocTestRunner().run(examples)
sys.exit(bool(failed or not tried))
"""


def test_the_root_holds_no_private_module_but_the_old_names():
    assert [path.name for path in (ROOT / "gpu_sparse").glob("_[a-z]*.py")] == ["_renamed.py"]


def test_nothing_is_public_by_accident():
    def public(owner):
        return " ".join(sorted(name for name in dir(owner) if not name.startswith("_")))

    rooms = sorted(p.stem for p in (ROOT / "gpu_sparse").glob("[a-z]*") if p.suffix in ("", ".py"))
    assert rooms == ["audit", "distributed", "study", "torch"]
    assert set(public(gs).split()) - {*rooms} == set(gs.__all__)
    assert (
        " ".join(gs.__all__)
        == "History Plan Recovery Sketch TopK Tuning Window diff from_bytes get_threads load plan "
        "set_threads top"
    )
    sketch = gs.Sketch(1)
    assert public(sketch) == (
        "copy device empty_like estimate from_plan matrix measurements operator plan recover save "
        "to to_bytes update update_dense with_measurements"
    )
    assert public(sketch.recover()) == (
        "after before ceiling errors exact filled keys lower plan plot recorded rows status "
        "threshold to_arrow to_dense to_dict to_frame to_sparse total trace unresolved upper values"
    )
    assert public(gs.History) == "between close commit position series update"
    assert public(gs.TopK()) == (
        "bounds copy device empty_like estimate plan recover save sketch to to_bytes total update"
    )
    assert public(sketch.plan) == (
        "cells_per_key conditions dtype eps k key_bits key_bytes keys layout n nbytes "
        "proof proved_expansion rows scheme seed stages tuning"
    )


def test_first_use_imports_nothing_heavy():
    code = (
        "import sys, gpu_sparse as gs; s = gs.Sketch(5, device='cpu');"
        "s.update([1, 2]); s.recover(); print(*sys.modules)"
    )
    heavy = {"cupy", "flint", "galois", "matplotlib", "pandas", "pyarrow", "scipy", "tqdm"}
    assert not heavy & set(python(code).split())


def call(folder, *command, **variables):
    done = subprocess.run(
        command, cwd=folder, env=os.environ | variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr[-5000:]
    return done


def install(folder, **variables):
    """Build an sdist and install it in a new environment. Returns that environment's Python."""
    call(folder, sys.executable, "-m", "build", "--sdist", "--outdir", folder, ROOT)
    venv.create(folder / "env")
    interpreter = folder / "env" / "bin" / "python"
    pip = ["-m", "pip", "--python", interpreter, "install", "--no-deps", "--no-cache-dir"]
    call(folder, sys.executable, *pip, *folder.glob("*.tar.gz"), **variables)
    # The dependencies are borrowed from this environment, whose own gpu_sparse stays out of reach.
    (packages,) = (folder / "env").glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    return interpreter


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    """An installation built with the sanitizers if they exist, and the variables that it needs."""
    try:
        variables, flags = sanitizer_variables(), {"CXXFLAGS": " ".join(SANITIZE)}
    except pytest.skip.Exception:
        variables, flags = {}, {}
    # Optimising checked code takes minutes, and so does checking the same headers in every file.
    flags["SKBUILD_CMAKE_DEFINE"] = (
        "GS_OPTIMISE=-O0;CMAKE_UNITY_BUILD=ON;CMAKE_UNITY_BUILD_BATCH_SIZE=0"
    )
    flags["SKBUILD_CMAKE_BUILD_TYPE"] = "None"
    return install(tmp_path_factory.mktemp("compiled"), **flags), variables


@pytest.mark.toolchain
@pytest.mark.xdist_group("installed")
def test_the_cpu_kernels_pass_under_asan_and_ubsan(compiled, tmp_path):
    interpreter, variables = compiled[0], sanitizer_variables()
    tests = [
        ROOT / "tests/core/backends/test_agreement.py",
        ROOT / "tests/schemes/lean/test_staging.py",
        ROOT / "tests/sketches/test_small_batches.py",
        ROOT / "tests/sketches/test_top_k.py",
        ROOT / "tests/tabular/test_groups.py::test_lists_equal_duckdbs",
        "-k",
        "not (emulated or gpu or numpy or however or threads or retail or salt or fails or plots)",
    ]
    command = ["-m", "pytest", "-qs", "-p", "no:cacheprovider", *tests]
    assert " passed" in call(tmp_path, interpreter, *command, **variables).stdout


@pytest.mark.toolchain
@pytest.mark.xdist_group("installed")
@pytest.mark.parametrize("compiler", [True, False], ids=["compiler", "no compiler"])
def test_an_installed_sdist_does_its_job_outside_the_checkout(compiler, tmp_path, request):
    if compiler:
        interpreter, variables = request.getfixturevalue("compiled")
    else:
        interpreter, variables = install(tmp_path, CXX="no-such-compiler"), {}
    (tmp_path / "a.csv").write_text("item,n\nx,5\ny,-7\nx,1\n")
    flags = ["--key=item", "--weight=n", "--capacity=5", "--format=csv", "--device=cpu"]
    command = [interpreter.with_name("gpu-sparse"), "top", "a.csv", "a.csv", *flags]
    done = call(tmp_path, *command, **variables)
    assert done.stdout == "key,value,error\ny,-14,0\nx,12,0\n"
    assert done.stderr.count("slow NumPy path") == (0 if compiler else 1)
    call(tmp_path, interpreter, "-c", README_EXAMPLE, ROOT / "README.md", **variables)
    code = "from gpu_sparse._core.backends.sources import *\n"
    code += "print(folder(), source('decode', 'int64'))"
    printed = call(tmp_path, interpreter, "-c", code, **variables).stdout
    assert printed.startswith(str(interpreter.parents[1]))
