"""What only the emulator can show: traffic, streams, failures, and that it catches faults."""

import os
import pickle
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import gpu_sparse as gs
from gpu_sparse import _backends
from gpu_sparse._backends import cuda, cuda_runtime, kernels
from gpu_sparse._cli import doctor, main

from support import same, sanitizer_variables, sketch_of, sparse_signal


def atomics(machine, kernel):
    return sum(count for name, _, _, count in machine.launches if name == kernel)


def atomics_match_the_model(machine):
    """docs/gpu.md: one for each update, then d1·(8·d2 + 1) for each distinct key."""
    sketch = gs.Sketch(10, 2**32, device="cuda")
    machine.launches.clear()
    sketch.update(np.arange(1000) % 50)
    (stage,) = sketch.plan.stages
    expected = 1000, 50 * stage.d1 * (8 * stage.d2 + 1)
    return (atomics(machine, "combine_keys"), atomics(machine, "accumulate")) == expected


def test_repeats_are_combined_before_the_cells_atomics(machine):
    assert atomics_match_the_model(machine)


def test_y_stays_on_the_device_during_recovery(machine):
    sketch = sketch_of(sparse_signal(gs.plan(100), 100), 100, device="cuda")
    machine.downloaded = 0
    assert sketch.recover().exact
    assert machine.downloaded < sketch.plan.nbytes / 100


def test_dlpack_arrays_go_in_without_a_host_copy(machine):
    import cupy

    class Tensor:
        def __init__(self, array):
            self.array = array

        def __dlpack_device__(self):
            return 2, 0

        def __dlpack__(self):
            return self.array

    sketch = sketch_of({1: 1}, device="cuda")
    keys, values = Tensor(cupy.arange(40)[::2]), Tensor(cupy.ones(20, np.float32))
    machine.uploaded = machine.downloaded = 0
    sketch.update(keys, values)
    assert machine.uploaded == machine.downloaded == 0
    assert sketch.recover(30).to_dict() == dict.fromkeys([1, *range(0, 40, 2)], 1)


def test_work_goes_to_the_named_device_and_the_current_stream(machine):
    import cupy

    sketch, first = gs.Sketch(10, device="cuda:1"), machine.stream
    machine.launches.clear()
    with cupy.cuda.Stream() as stream:
        sketch.update(cupy.arange(3), [1, 2, 3])  # these keys are on device 0
    assert {(device, used) for _, device, used, _ in machine.launches} == {(1, stream)}
    assert sketch.recover().to_dict() == {0: 1, 1: 2, 2: 3} and machine.device == 0
    assert (stream, first) in machine.waits and (first, stream) in machine.waits
    assert same(sketch.to("cuda:0") + sketch, 2 * sketch)
    with pytest.raises(ValueError, match="no cuda:2"):
        gs.Sketch(10, device="cuda:2")


def test_a_thread_waits_for_the_default_stream_of_another(machine):
    import cupy

    sketch, streams = gs.Sketch(10, device="cuda"), [cupy.cuda.Stream(ptds=True) for _ in "ab"]

    def update(stream):
        with stream:
            sketch.update([1, 2], [3, 4])

    for stream in streams:
        (thread := threading.Thread(target=update, args=[stream])).start()
        thread.join()
    assert (streams[1], streams[0]) in machine.waits


def test_a_strided_array_on_another_device_is_copied_across(machine):
    import cupy

    sketch = gs.Sketch(10, device="cuda:1")
    sketch.update(cupy.arange(6)[::2], cupy.arange(9)[1::3])
    assert sketch.recover().to_dict() == {0: 1, 2: 4, 4: 7}


def test_auto_leaves_a_gpu_that_cannot_compile_and_says_why_once(emulate):
    def refuse(code):
        raise RuntimeError("Failed to find CUDA headers")

    with emulate(edit=refuse):
        with pytest.warns(UserWarning, match="using the CPU.*CUDA headers") as caught:
            assert [gs.Sketch(10).device for _ in range(2)] == ["cpu", "cpu"]
        assert len(caught) == 1
        with pytest.raises(RuntimeError, match="CUDA headers"):
            gs.Sketch(10, device="cuda")


def test_a_chosen_cpu_survives_pickling_and_an_automatic_one_does_not(emulate):
    chosen, automatic = gs.Sketch(10, device="cpu").copy(), gs.Sketch(10)
    pickles = [pickle.dumps(sketch) for sketch in (chosen, automatic)]
    with emulate():
        assert [pickle.loads(data).device for data in pickles] == ["cpu", "cuda:0"]


def test_input_larger_than_the_device_streams_through(machine, monkeypatch):
    monkeypatch.setattr(cuda.CudaBackend, "batch_words", 2**12)
    pair = [gs.Sketch(10, 2**32, scheme="compact", device=device) for device in ("cuda", "cpu")]
    x = np.ones(100_000)
    machine.capacity = machine.in_use + x.nbytes // 4
    for sketch in pair:
        sketch.update_dense(x)
    machine.capacity = float("inf")
    assert same(*pair)


@pytest.mark.parametrize(("method", "step"), [("fused", 1), ("sparse", 23)])
def test_running_out_of_memory_at_any_allocation_loses_nothing(machine, monkeypatch, method, step):
    monkeypatch.setattr(cuda.CudaBackend, "batch_words", 32)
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


def test_the_stand_in_refuses_what_cupy_would_let_go_wrong(machine):
    import cupy

    with pytest.raises(TypeError, match="mixed"):
        cupy.ones(3) + np.ones(3)
    with pytest.raises(TypeError, match="Implicit"):
        np.asarray(cupy.ones(3))
    with pytest.raises(AssertionError, match="no keyword"):
        cupy.zeros(3, like=None)
    module = cupy.RawModule(code=kernels.source("select", "float64"), options=kernels.OPTIONS)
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


def planting(old, new):
    assert old in kernels.source("accumulate", "int64")
    return lambda code: code.replace(old, new)


def test_a_planted_missing_barrier_fails_the_first_use_check(emulate):
    with emulate(edit=planting("__syncthreads();  // the nodes are complete", "")):
        for device in ("cuda", "auto"):
            with pytest.raises(RuntimeError, match="disagrees with the CPU in measuring"):
                gs.Sketch(10, device=device)


def test_a_planted_plain_add_gives_right_sums_but_too_few_atomics(emulate):
    atomic = "atomic_add(y + entry.row + lane, times_sign(amounts[node], sign));"
    with emulate(edit=planting(atomic, "y[entry.row + lane] += amounts[node] * sign;")) as machine:
        assert not atomics_match_the_model(machine)


def test_a_planted_wrong_argument_type_is_refused(machine, monkeypatch):
    monkeypatch.setattr(cuda, "i32", np.int64)
    with pytest.raises(RuntimeError, match=r"cell_estimates argument 7 must be i4\*, got i8\*"):
        gs.Sketch(10, device="cuda")


def test_doctor_compares_and_times_a_gpu(machine, monkeypatch, capsys):
    monkeypatch.setattr(doctor, "_TIMED_UPDATES", 100)
    monkeypatch.setattr(doctor.selfcheck, "FULL", [])
    monkeypatch.setattr(sys.modules["cupy"].cuda.runtime, "getDeviceCount", lambda: 1)
    assert main(["doctor"]) == 0
    report = capsys.readouterr().out
    assert report.count("same as the CPU") == 6 and "sparse:" in report
    monkeypatch.setattr(cuda_runtime.Runtime, "launch", lambda *arguments: None)
    assert main(["doctor"]) == 1
    assert "DIFFERS in measuring" in capsys.readouterr().out


def test_a_missing_gpu_is_an_error_with_its_reason():
    if not (reason := _backends.devices.why_no_gpu()):
        pytest.skip("there is a GPU")
    with pytest.raises(ValueError, match="a GPU was asked for") as error:
        gs.Sketch(10, device="cuda")
    assert reason in str(error.value)


@pytest.mark.toolchain
def test_the_backend_tests_pass_under_asan_and_ubsan():
    tests = [Path(__file__).with_name("test_cuda.py"), "-k", "emulated and not reversed"]
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-qs", "-p", "no:cacheprovider", *tests],
        env=os.environ | sanitizer_variables() | {"EMULATOR_SANITIZE": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and " passed" in done.stdout, done.stdout + done.stderr[-5000:]
