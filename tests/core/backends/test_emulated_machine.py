"""What only the emulator can show: the choice of device, and failures."""

import multiprocessing
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gpu_sparse as gs
from gpu_sparse._cli import doctor, main
from gpu_sparse._core import backends
from gpu_sparse._core.backends import cuda, cuda_runtime, sources
from gpu_sparse._sketches.selfcheck import QUICK, cases_for

from support import PLANS, same, sanitizer_variables, sketch_of

TESTS = Path(__file__).parents[2]
DEVICE_TESTS = [
    TESTS / "core/backends/test_cuda.py",
    TESTS / "core/backends/test_device_input.py",
    TESTS / "schemes/lean/test_dealing.py",
    TESTS / "sketches/test_device_inbox.py",
]


def test_work_goes_to_the_named_device_and_its_current_stream(machine):
    import cupy

    sketch, keys = gs.Sketch(10, device="cuda:1"), cupy.arange(3)  # these are on device 0
    with cupy.cuda.Device(1):
        stream = cupy.cuda.Stream()
    with stream:
        sketch.update(keys, [1, 2, 3])
    assert {launch[1:] for launch in machine.launches} == {(1, stream.ptr)}
    assert machine.in_use[0] == keys.nbytes and machine.in_use[1] >= sketch.plan.nbytes
    assert sketch.recover().to_dict() == {0: 1, 1: 2, 2: 3} and machine.current.device == 0
    assert same(sketch.to("cuda:0") + sketch, 2 * sketch)
    with pytest.raises(ValueError, match="no cuda:2"):
        gs.Sketch(10, device="cuda:2")


def test_auto_leaves_a_gpu_that_cannot_compile_and_says_why_once(emulate):
    def refuse(code):
        raise RuntimeError("Failed to find CUDA headers")

    with emulate(edit=refuse, first_use_check=True):
        with pytest.warns(UserWarning, match="using the CPU.*CUDA headers") as caught:
            assert [gs.Sketch(10).device for _ in range(2)] == ["cpu", "cpu"]
        assert len(caught) == 1
        with pytest.raises(RuntimeError, match="CUDA headers"):
            gs.Sketch(10, device="cuda")


def test_auto_says_once_that_a_driver_is_too_old(machine, monkeypatch):
    def refuse():
        raise RuntimeError("cudaErrorInsufficientDriver")

    monkeypatch.setattr(sys.modules["cupy"].cuda.runtime, "getDeviceCount", refuse)
    monkeypatch.setattr(backends.devices, "_has_driver", lambda: True)
    with pytest.warns(UserWarning, match="using the CPU.*InsufficientDriver") as caught:
        assert [gs.Sketch(10).device for _ in range(2)] == ["cpu", "cpu"]
    assert len(caught) == 1


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_is_told_why_it_has_no_gpu(machine):
    sketch = sketch_of({1: 2}, scheme="lean", device="cuda")

    def child():
        with pytest.warns(UserWarning, match="using the CPU.*forked"):
            assert gs.Sketch(10).device == "cpu"
        for call in sketch.recover, lambda: gs.Sketch(10, device="cuda"):
            with pytest.raises(RuntimeError, match=r"forked.*spawn"):
                call()

    (process := multiprocessing.get_context("fork").Process(target=child)).start()
    process.join()
    assert process.exitcode == 0 and sketch.recover().to_dict() == {1: 2}


def test_a_chosen_cpu_survives_pickling_and_an_automatic_one_does_not(emulate):
    chosen, automatic = gs.Sketch(10, device="cpu").copy(), gs.Sketch(10)
    pickles = [pickle.dumps(sketch) for sketch in (chosen, automatic)]
    with emulate():
        assert [pickle.loads(data).device for data in pickles] == ["cpu", "cuda:0"]


def test_input_larger_than_the_device_streams_through(machine, monkeypatch):
    monkeypatch.setattr(cuda.CudaBackend, "batch_limbs", 2**12)
    pair = [gs.Sketch(10, 2**32, scheme="compact", device=device) for device in ("cuda", "cpu")]
    x = np.ones(100_000)
    machine.capacity = machine.in_use[0] + x.nbytes // 4
    for sketch in pair:
        sketch.update_dense(x)
    machine.capacity = float("inf")
    assert same(*pair)


@pytest.mark.parametrize(("method", "step"), [("fused", 1), ("sparse", 23)])
def test_running_out_of_memory_at_any_allocation_loses_nothing(machine, monkeypatch, method, step):
    monkeypatch.setattr(cuda.CudaBackend, "batch_limbs", 32)
    sketch = sketch_of({1: 0.1}, n=2**32, scheme="compact", device="cuda")
    before, failures = sketch.to_bytes(), 0
    while True:
        machine.allocations_left = failures * step
        try:
            sketch.update(np.arange(20), 0.7, method=method)
            break
        except MemoryError as error:
            assert "cuda:0 is out of memory" in str(error)
        failures += 1
        assert sketch.to_bytes() == before
    assert failures > 5


def test_a_dense_batch_with_no_room_to_sort_is_added_key_by_key(machine):
    import cupy

    arguments = {"n": 2**32, "scheme": "compact", "tuning": gs.Tuning(b1=64, b2=32)}
    sketch, expected = (gs.Sketch(3, device=device, **arguments) for device in ("cuda", "cpu"))
    x = cupy.ones(1000)
    sketch.update(cupy.arange(1), 0)
    sketch.estimate(0)  # the descriptor is on the device from here on
    machine.capacity = machine.in_use[0] + 2 * x.nbytes
    sketch.update_dense(x)
    expected.update_dense(np.ones(1000))
    machine.capacity = float("inf")
    assert same(sketch, expected) and machine.launches[-1][0] == "accumulate"


def test_the_stand_in_refuses_what_cupy_would_let_go_wrong(machine):
    import cupy

    with pytest.raises(TypeError, match="mixed"):
        cupy.ones(3) + np.ones(3)
    with pytest.raises(TypeError, match="Implicit"):
        np.asarray(cupy.ones(3))
    module = cupy.RawModule(code=sources.source("select", "float64"), options=sources.OPTIONS)
    good = [np.int32(1), np.int32(0), *(cupy.zeros(512, dtype) for dtype in ("u4", "u8", "u4"))]
    module.get_function("choose_bytes")((1,), (256,), good)
    for position, wrong, message in [
        (0, 1, "no width"),
        (0, np.int64(1), "must be i4"),
        (2, np.zeros(256, "u4"), "mixed"),
        (2, good[2][::2], "not contiguous"),
        (3, good[2], r"must be u8\*"),
    ]:
        arguments = [*good[:position], wrong, *good[position + 1 :]]
        with pytest.raises((TypeError, ValueError), match=message):
            module.get_function("choose_bytes")((1,), (256,), arguments)
    with pytest.raises(TypeError, match="takes 5 arguments"):
        module.get_function("choose_bytes")((1,), (256,), good[:-1])


def test_doctor_compares_and_times_a_gpu(machine, monkeypatch, capsys):
    monkeypatch.setattr(doctor, "_TIMED_UPDATES", 100)
    monkeypatch.setattr(doctor.selfcheck, "FULL", [QUICK[0]])
    monkeypatch.setattr(doctor.selfcheck, "QUICK", [QUICK[3]])
    monkeypatch.setattr(sys.modules["cupy"].cuda.runtime, "getDeviceCount", lambda: 1)
    assert main(["doctor"]) == 0
    report = capsys.readouterr().out
    assert report.count("same as the CPU") == 2 and "sparse:" in report
    monkeypatch.setattr(cuda_runtime.Runtime, "launch", lambda *arguments, **options: None)
    assert main(["doctor"]) == 1
    assert "DIFFERS in measuring" in capsys.readouterr().out


def test_a_missing_gpu_is_an_error_with_its_reason():
    if not (reason := backends.devices.why_no_gpu()):
        pytest.skip("there is a GPU")
    with pytest.raises(ValueError, match="a GPU was asked for") as error:
        gs.Sketch(10, device="cuda")
    assert reason in str(error.value)


@pytest.mark.toolchain
def test_the_backend_tests_pass_under_asan_and_ubsan():
    tests = [*DEVICE_TESTS, "-k", "emulated and not reversed"]
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-qs", "-p", "no:cacheprovider", *tests],
        env=os.environ | sanitizer_variables() | {"EMULATOR_SANITIZE": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and " passed" in done.stdout, done.stdout + done.stderr[-5000:]


def test_an_old_card_or_cupy_is_the_reason(emulate, monkeypatch):
    with emulate(capability="61"), pytest.warns(UserWarning, match="capability 6.1.*need 7.0"):
        assert gs.Sketch(10).device == "cpu"
    with emulate(capability="70"):
        assert gs.Sketch(10).device == "cuda:0"
    with emulate(capability="70"):
        monkeypatch.setattr(sys.modules["cupy"].cuda.runtime, "runtimeGetVersion", lambda: 13_000)
        with pytest.raises(ValueError, match="install the cuda12 extra"):
            gs.Sketch(10, device="cuda")
    with emulate():
        monkeypatch.setattr(sys.modules["cupy"], "__version__", "14.0.1")
        with pytest.raises(ValueError, match=r"older than 14\.1"):
            gs.Sketch(10, device="cuda")


def test_first_use_checks_only_its_plans_kernels_and_tells_a_terminal(emulate, monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with emulate(first_use_check=True) as machine:
        for k in 10, 20:
            gs.Sketch(k, 2**32, scheme="lean")
        kernels_used = {launch[0] for launch in machine.launches}
    assert {"add_words", "sum_records", "revalue_keys"} < kernels_used
    assert "accumulate" not in kernels_used and capsys.readouterr().err.count("compiling") == 1


def test_every_scheme_has_cases_for_its_first_use():
    for arguments in PLANS.values():
        plan = gs.plan(3, **arguments)
        schemes = {dict(case).get("scheme", "expander") for case in cases_for(plan)}
        assert {gs.plan(3, 999, scheme=s).stages[0].kind for s in schemes} & {
            s.kind for s in plan.stages
        } or plan.scheme in schemes


@pytest.mark.toolchain
def test_the_backend_under_the_real_cupy():
    """Over `emulation.mock_runtime`, the tests that are marked for a real GPU find one.

    CuPy's LinearOperator needs cuBLAS.
    """
    pytest.importorskip("cupy")
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-qp",
        "no:cacheprovider",
        "-p",
        "emulation.mock_runtime",
    ]
    variables = os.environ | {"PYTHONPATH": os.pathsep.join([str(TESTS), *sys.path])}
    done = subprocess.run(
        [*command, "-m", "gpu", "-k", "not operator", *DEVICE_TESTS],
        env=variables,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "skipped" not in done.stdout, done.stdout + done.stderr[-5000:]
