"""Keys and values that are already on a GPU: under emulation, and with `pytest -m gpu`."""

import types

import numpy as np
import pyarrow as pa
import pytest

import gpu_sparse as gs
from gpu_sparse._core.backends.cuda import CudaBackend

from support import OnDevice, same

SMALL = {"k": 3, "scheme": "lean", "tuning": gs.Tuning(b2=256)}


def cupy():
    import cupy

    return cupy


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


def outcome(device, keys, values, /, **arguments):
    """The saved sketch, which includes what the check found, or else the error."""
    sketch = gs.Sketch(device=device, **SMALL | arguments)
    try:
        sketch.update(keys, values)
    except (TypeError, ValueError, OverflowError) as error:
        assert sketch.to_bytes() == sketch.empty_like().to_bytes()
        return type(error), str(error)
    return sketch.to_bytes()


def edges(dtype):
    if dtype == "?":
        return [True]
    if dtype[0] != "f":
        return [np.iinfo(dtype).min, np.iinfo(dtype).max, 2]
    return [0.25, -1000, np.inf, np.nan, 2**-20, *[2.0**63, -(2.0**40)] * (dtype != "f2")]


@pytest.mark.parametrize("sketch", ["int64", "float64"])
@pytest.mark.parametrize("dtype", ["?", "i1", "u2", "i4", "i8", "u8", "f2", "f4", "f8"])
def test_the_fused_check_judges_values_as_the_host_does(cuda, dtype, sketch):
    for edge in edges(dtype):
        values = np.zeros(70, dtype)
        values[41] = edge
        there = outcome(cuda, np.arange(70), cupy().asarray(values), dtype=sketch)
        assert there == outcome("cpu", np.arange(70), values, dtype=sketch), edge


@pytest.mark.parametrize("kind", [{"n": 127}, {"n": 2**64}, {"keys": "int64"}], ids=str)
@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "u4", "i8", "u8"])
def test_the_fused_check_judges_keys_as_the_host_does(cuda, dtype, kind, monkeypatch):
    monkeypatch.setattr(CudaBackend, "batch_limbs", 100)
    for edge in edges(dtype):
        keys = np.arange(70, dtype=dtype)
        keys[61] = edge
        there, here = (
            outcome(cuda, cupy().asarray(keys), 2, **kind),
            outcome("cpu", keys, 2, **kind),
        )
        assert there == here, edge


WORDS = ["skipped", "", "a", "é\0ü", "eight by", "a", "sixteen bytes .. ", "x" * 24] * 9


@pytest.mark.parametrize("kind", ["string", "large_string", "binary", "large_binary"])
@pytest.mark.parametrize("scheme", ["lean", "compact"])
def test_arrow_strings_on_the_device(cuda, scheme, kind, monkeypatch):
    monkeypatch.setattr(CudaBackend, "batch_limbs", 600)
    column, values = pa.array(WORDS).cast(kind)[1:], np.arange(len(WORDS) - 1) - 9
    arguments = {"keys": "text" if "string" in kind else "bytes", "key_bytes": 24, "scheme": scheme}
    there, here = (gs.Sketch(device=d, **SMALL | arguments) for d in (cuda, "cpu"))
    on_device = OnDevice(column)
    for sketch, keys in (there, on_device), (here, column):
        sketch.update(keys, values)
        sketch.update(keys, 3)
    assert same(there, here)
    assert np.array_equal(there.estimate(on_device), here.estimate(column))
    here.update(on_device, -3)
    there.update(on_device, -3, method="sparse")
    assert same(there, here)


@pytest.mark.parametrize(
    ("keys", "arguments"),
    [
        (["a", "b" * 25], {"scheme": "compact", "keys": "text", "key_bytes": 24}),
        (["a", "b" * 2**14], {"keys": "text"}),
        ([b"a"], {"keys": "text"}),
        (["a"], {"keys": "int64"}),
    ],
)
def test_bad_strings_on_the_device_are_refused(cuda, keys, arguments):
    column = pa.array(keys)
    there, here = (
        outcome(cuda, OnDevice(column), 1, **arguments),
        outcome("cpu", column, 1, **arguments),
    )
    assert there[0] == here[0] and there[1].replace("large_", "") == here[1]


def test_missing_strings_and_arrow_numbers_on_the_device_are_refused(cuda):
    assert "missing" in outcome(cuda, OnDevice(pa.array(["a", None])), 1, keys="text")[1]
    assert "DLPack" in outcome(cuda, OnDevice(pa.array([1, 2])), 1)[1]


class CudfSeries:
    """As cuDF's source has it: only the column within exports strings, and from its start."""

    def __init__(self, texts, start=0, categorical=False):
        self._texts, self._start = texts, start
        categories = types.SimpleNamespace(dtype=np.dtype("O"))
        self.dtype = types.SimpleNamespace(categories=categories) if categorical else np.dtype("O")

    @property
    def __cuda_array_interface__(self):
        raise AttributeError if self.dtype == np.dtype("O") else TypeError

    def astype(self, dtype):
        return CudfSeries(self._texts, self._start)

    def copy(self, deep):
        return CudfSeries(self._texts[self._start :])

    def to_pylibcudf(self):
        assert self.dtype == np.dtype("O")
        column = OnDevice(pa.array(self._texts[: len(self._texts) - self._start]))
        column.offset = lambda: self._start
        return column, {}

    def to_arrow(self):
        raise AssertionError("it was copied to the host")


@pytest.mark.parametrize("categorical", [False, True])
@pytest.mark.parametrize("start", [0, 1])
def test_cudf_strings_stay_on_the_device(cuda, start, categorical):
    texts = ["first", "b", "c", "b"]
    series = CudfSeries(texts, start, categorical)
    there = outcome(cuda, series, 2, keys="text")
    assert there == outcome("cpu", texts[start:], 2, keys="text")
