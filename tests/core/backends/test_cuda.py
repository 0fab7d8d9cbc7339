"""The CUDA backend against the CPU: under emulation, and on a real device with `pytest -m gpu`."""

import numpy as np
import pytest

import gpu_sparse as gs
from gpu_sparse._core.backends import cuda_runtime, host_backend
from gpu_sparse._schemes.two_layer.kernels import cuda as cuda_nodes
from gpu_sparse._schemes.two_layer.kernels import cuda_dense
from gpu_sparse._sketches import selfcheck
from gpu_sparse._sketches.placement import gpu_backend

from support import PLANS, same, sketch_of, sparse_signal, zipf_keys


def cupy():
    import cupy

    return cupy


@pytest.mark.parametrize("case", selfcheck.QUICK + selfcheck.FULL, ids=str)
def test_each_step_matches_the_cpu(cuda, case):
    assert selfcheck.differences(gpu_backend(0), host_backend(), **case) == []


@pytest.mark.parametrize("tables", [1, 2, 7, 8, 9, 16, 17, 32, 33, 34])
def test_medians_of_any_length_in_several_runs(cuda, tables, monkeypatch):
    monkeypatch.setattr(cuda_nodes, "WORK_ITEMS", 700)
    monkeypatch.setattr("gpu_sparse._core.backends.cuda.ESTIMATES", 700)
    case = {"k": 1, "n": 2000, "scheme": "scan", "tuning": gs.Tuning(d2=tables, b2=50), "count": 80}
    assert selfcheck.differences(gpu_backend(0), host_backend(), **case) == []


@pytest.mark.parametrize("dtype", ["int64", "float64", "float32"])
@pytest.mark.parametrize("count", [0, 1, 255, 256, 257, 5000])
def test_empty_and_ragged_batches_in_every_dtype(cuda, dtype, count):
    keys, values = zipf_keys(count), np.arange(count) % 7 - 2
    pair = [gs.Sketch(10, 2**32, dtype=dtype, device=device) for device in (cuda, "cpu")]
    for sketch in pair:
        sketch.update(keys, values)
        sketch.update(keys, 3)
    assert same(*pair)
    assert pair[0].recover().to_dict() == pair[1].recover().to_dict()


@pytest.mark.parametrize("name", ["expander-512", "expander-ip", "compact-text"])
def test_wide_keys_and_huge_integers(cuda, name):
    signal = sparse_signal(gs.plan(10, **PLANS[name]), 10)
    signal = {key: value * 2**50 + 1 for key, value in signal.items()}
    sketch = sketch_of(signal, dtype="int64", device=cuda, **PLANS[name])
    assert same(sketch, sketch_of(signal, dtype="int64", **PLANS[name]))
    assert sketch.recover().to_dict() == signal


@pytest.mark.parametrize("name", ["lean-32", "lean-flow", "lean-text"])
@pytest.mark.parametrize(
    ("count", "k", "unit"),
    [(40, 10, 2**45 + 1), (300, 0, 1), (900, 10, 1), (5000, 30, 1)],
    ids=["huge", "none wanted", "full", "overloaded"],
)
def test_peeling_on_the_device_takes_the_cpus_steps(cuda, name, count, k, unit):
    arguments = PLANS[name] | {"dtype": "int64", "tuning": gs.Tuning(b2=256)}
    keys = sparse_signal(gs.plan(10, **arguments), count)
    signal = {key: (-1) ** i * unit * (1 + 3000 // (i + 1)) for i, key in enumerate(keys)}
    there, here = (sketch_of(signal, device=d, **arguments).recover(k) for d in (cuda, "cpu"))
    assert there.to_dict() == here.to_dict() and there.trace == here.trace
    assert (there.status, there.threshold) == (here.status, here.threshold)
    assert np.array_equal(there.errors, here.errors) and here.trace[-1].keys >= 30


def test_fractions_are_peeled_and_a_hot_key_is_summed_without_error(cuda):
    sketch = gs.Sketch(10, 2**32, scheme="lean", device=cuda)
    sketch.update([1] * 3002 + [2], [1e12] + [0.01] * 3000 + [-1e12, 30.1])
    result = sketch.recover()
    assert result.keys.tolist() == [2, 1] and np.allclose(result.values, [30.1, 30], 1e-12, 0)


@pytest.mark.parametrize("dtype", ["int64", "float32"])
@pytest.mark.parametrize(
    "arguments",
    [
        {"tuning": gs.Tuning(b1=128, b2=40)},
        {"tuning": gs.Tuning(b1=128, b2=40, d1=6, d2=40)},
        {"scheme": "robust", "tuning": gs.Tuning(b1=128, b2=40, d1=2)},
        {"scheme": "scan", "n": 2**20, "tuning": gs.Tuning(b2=50, d2=3)},
        {"scheme": "lean"},
    ],
    ids=["expander", "many tables", "robust", "scan", "lean"],
)
def test_dense_vectors_summed_on_the_chip(cuda, arguments, dtype, monkeypatch):
    monkeypatch.setattr(cuda_dense, "_RUN", 700)
    x, arguments = (np.arange(2000) % 13 - 6).astype(np.int8), {"n": 2**32} | arguments
    there, here = (gs.Sketch(3, dtype=dtype, device=d, **arguments) for d in (cuda, "cpu"))
    there.update_dense(cupy().asarray(x), 77)
    here.update(77 + np.arange(2000), x)
    assert same(there, here)


def test_a_table_wider_than_a_window(cuda):
    x, tuning = np.arange(70_000.0) % 5 - 1, gs.Tuning(b2=4200, d2=1)
    pair = [gs.Sketch(3, 70_000, scheme="scan", tuning=tuning, device=d) for d in (cuda, "numpy")]
    for sketch in pair:
        sketch.update_dense(x)
    assert same(*pair)


def test_a_sketch_made_on_either_device_recovers_on_the_other(cuda):
    signal = sparse_signal(gs.plan(10), 10)
    there, here = sketch_of(signal, device=cuda), sketch_of(signal)
    assert there.to("cpu").device == "cpu" and here.to(cuda).device == "cuda:0"
    assert there.to("cpu").recover().to_dict() == here.to(cuda).recover().to_dict() == signal
    assert not len((there - here).recover()) and not len((here - there).recover())
    assert same(gs.from_bytes(there.to_bytes(), cuda), here)


def test_a_memmap_streams_through_the_pinned_buffers(cuda, tmp_path, monkeypatch):
    monkeypatch.setattr(cuda_runtime, "PINNED_BYTES", 3000)
    monkeypatch.setattr(cuda_runtime.Runtime, "batch_limbs", 6000)
    np.save(tmp_path / "x.npy", np.arange(5000) % 11 - 5)
    pair = [gs.Sketch(10, 2**32, scheme="compact", device=device) for device in (cuda, "cpu")]
    for sketch in pair:
        sketch.update_dense(np.load(tmp_path / "x.npy", mmap_mode="r"))
    assert same(*pair)


def test_measurements_and_arithmetic_stay_on_the_device(cuda):
    sketch = sketch_of({5: 2.0, 9: -4.0}, n=2**32, scheme="compact", device=cuda)
    assert isinstance(sketch.measurements, cupy().ndarray)
    assert sketch.with_measurements(sketch.measurements * 3).recover().to_dict() == {5: 6, 9: -12}
    assert (0.5 * sketch + sketch).recover().to_dict() == {5: 3, 9: -6}


def test_the_operator_stays_on_the_device(cuda):
    sketch = sketch_of({5: 2.0, 9: -4.0}, n=2**32, scheme="compact", device=cuda)
    operator = sketch.operator([5, 9])
    y = operator.matvec(cupy().asarray(np.array([2.0, -4.0])))
    assert same(sketch.with_measurements(y), sketch)
    assert np.allclose(operator.rmatvec(y).get(), sketch.to("cpu").operator([5, 9]).H @ y.get())
