"""The CUDA backend against the CPU: under emulation, and on a real device with `pytest -m gpu`."""

import numpy as np
import pytest

import gpu_sparse as gs
from gpu_sparse._backends import cuda as cuda_backend
from gpu_sparse._backends import cuda_runtime
from gpu_sparse._sketch import selfcheck
from gpu_sparse._sketch.placement import select

from support import PLANS, same, sketch_of, sparse_signal, zipf_keys


def cupy():
    import cupy

    return cupy


@pytest.mark.parametrize("case", selfcheck.FULL, ids=str)
def test_each_step_matches_the_cpu(cuda, case):
    assert selfcheck.differences(select(cuda), select("cpu"), **case) == []


@pytest.mark.parametrize("tables", [1, 2, 7, 8, 9, 16, 17, 32, 33, 34])
def test_medians_of_any_length_in_several_runs(cuda, tables, monkeypatch):
    monkeypatch.setattr(cuda_backend, "WORK_ITEMS", 700)
    case = {"k": 1, "n": 2000, "scheme": "scan", "tuning": gs.Tuning(d2=tables, b2=50), "count": 80}
    assert selfcheck.differences(select(cuda), select("cpu"), **case) == []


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


def test_a_sketch_made_on_either_device_recovers_on_the_other(cuda):
    signal = sparse_signal(gs.plan(10), 10)
    there, here = sketch_of(signal, device=cuda), sketch_of(signal)
    assert there.to("cpu").device == "cpu" and here.to(cuda).device == "cuda:0"
    assert there.to("cpu").recover().to_dict() == here.to(cuda).recover().to_dict() == signal
    assert not len((there - here).recover()) and not len((here - there).recover())
    assert same(gs.from_bytes(there.to_bytes(), cuda), here)


@pytest.mark.parametrize("target", ["cuda", "cpu"])
def test_strided_device_arrays_go_in(cuda, target):
    keys, values = np.arange(600, dtype=np.int32), np.arange(900, dtype=np.float32) - 400
    sketch, expected = (gs.Sketch(10, 2**70, device=device) for device in (target, "cpu"))
    sketch.update(cupy().asarray(keys)[::2], cupy().asarray(values)[::-3])
    sketch.update(cupy().asarray(keys), cupy().asarray(np.array(2)))
    sketch.update_dense(cupy().asarray(values)[::2], 2**64 - 100)
    expected.update(keys[::2], values[::-3])
    expected.update(keys, 2)
    expected.update_dense(values[::2], 2**64 - 100)
    assert same(sketch, expected)


def test_bad_device_arrays_are_refused(cuda):
    sketch = gs.Sketch(10, 2**32, dtype="int64", device=cuda)
    for keys, values, message in [
        ([1, -2], [1, 1], "-2 is out of range"),
        ([1.0, 2.0], [1, 1], "must be integers"),
        ([1, 2], [1, np.nan], "finite"),
        ([1, 2], [1, 0.5], "whole"),
        ([1, 1], [2**62, 2**62], "overflow"),
    ]:
        with pytest.raises((ValueError, TypeError, OverflowError), match=message):
            sketch.update(cupy().asarray(np.array(keys)), cupy().asarray(np.array(values)))
    assert same(sketch, sketch.empty_like())


def test_a_memmap_streams_through_the_pinned_buffers(cuda, tmp_path, monkeypatch):
    monkeypatch.setattr(cuda_runtime, "PINNED_BYTES", 3000)
    monkeypatch.setattr(cuda_backend.CudaBackend, "batch_words", 6000)
    np.save(tmp_path / "x.npy", np.arange(5000) % 11 - 5)
    pair = [gs.Sketch(10, 2**32, scheme="compact", device=device) for device in (cuda, "cpu")]
    for sketch in pair:
        sketch.update_dense(np.load(tmp_path / "x.npy", mmap_mode="r"))
    assert same(*pair)


def test_measurements_arithmetic_and_the_operator_stay_on_the_device(cuda):
    sketch = sketch_of({5: 2.0, 9: -4.0}, n=2**32, scheme="compact", device=cuda)
    assert isinstance(sketch.measurements, cupy().ndarray)
    assert sketch.with_measurements(sketch.measurements * 3).recover().to_dict() == {5: 6, 9: -12}
    assert (0.5 * sketch + sketch).recover().to_dict() == {5: 3, 9: -6}
    operator = sketch.operator([5, 9])
    y = operator.matvec(cupy().asarray(np.array([2.0, -4.0])))
    assert same(sketch.with_measurements(y), sketch)
    assert np.allclose(operator.rmatvec(y).get(), sketch.to("cpu").operator([5, 9]).H @ y.get())
