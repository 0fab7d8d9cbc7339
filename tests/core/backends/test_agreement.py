"""Every backend against the NumPy reference, step by step and end to end."""

import numpy as np
import pytest

import gpu_sparse as gs
from gpu_sparse._base import extension
from gpu_sparse._core import backends
from gpu_sparse._core.backends import host_backend, numpy_backend
from gpu_sparse._schemes.two_layer.kernels import cpu
from gpu_sparse._sketches import selfcheck

from support import PLANS, counts, same, sketch_of, sparse_signal, zipf_keys


def test_the_extension_is_built_and_is_the_default():
    assert extension.native, extension.problem
    assert gs.Sketch(1).device == ("cpu" if backends.devices.why_no_gpu() else "cuda:0")


@pytest.mark.parametrize("case", selfcheck.QUICK + selfcheck.FULL, ids=str)
def test_each_cpu_step_matches_the_reference(case):
    assert selfcheck.differences(host_backend(), numpy_backend(), **case) == []


@pytest.mark.parametrize("case", [selfcheck.QUICK[0], selfcheck.QUICK[3]], ids=str)
def test_the_comparison_sees_a_wrong_step(case, monkeypatch):
    for name in "accumulate", "add_words", "stage_words":
        monkeypatch.setattr(extension.native, name, lambda *arguments: 1)
    wrong = selfcheck.differences(host_backend(), numpy_backend(), **case)
    assert {"measuring", "estimates", "cell sizes", "updating"} < set(wrong)


def test_cpu_steps_match_when_cut_into_many_calls(monkeypatch):
    monkeypatch.setattr(cpu, "_SCAN_CELLS", 10_000)
    monkeypatch.setattr(cpu, "_DECODE_CELLS", 1000)
    backends = host_backend(), numpy_backend()
    assert selfcheck.differences(*backends, **selfcheck.QUICK[0]) == []


@pytest.mark.parametrize("count", [1, 33, 1500], ids=["one", "ragged", "tabulated"])
@pytest.mark.parametrize("name", PLANS)
def test_int64_measurements_are_the_references(name, count):
    signal = sparse_signal(gs.plan(1, **PLANS[name]), count)
    pair = [sketch_of(signal, 1, dtype="int64", device=d, **PLANS[name]) for d in ("cpu", "numpy")]
    assert same(*pair)


@pytest.mark.parametrize(
    "arguments",
    [
        {"scheme": "compact", "keys": "text", "key_bytes": 21},
        {"keys": "text"},
        {"scheme": "compact", "keys": "bytes", "key_bytes": 40},
        {"n": 2**40, "scheme": "compact", "tuning": gs.Tuning(b2=70_000, b1=2**17)},
        {"n": 2**20, "tuning": gs.Tuning(d1=10, degree=5, m=3, h=4, d2=30, b1=2**10)},
    ],
    ids=str,
)
def test_unusual_shapes_match_the_reference(arguments):
    backends = host_backend(), numpy_backend()
    assert selfcheck.differences(*backends, count=700, k=100, dtype="int64", **arguments) == []


@pytest.mark.parametrize("name", PLANS)
def test_every_backend_recovers_every_scheme(device, name):
    signal = sparse_signal(gs.plan(3, **PLANS[name]), 3)
    sketch = sketch_of(signal, 3, device=device, **PLANS[name])
    result = sketch.recover()
    assert result.exact and result.to_dict() == signal
    assert sketch.estimate(list(signal)).tolist() == list(signal.values())


@pytest.mark.parametrize("dtype", ["int64", "float32"])
@pytest.mark.parametrize("count", [2**16 - 1, 2**16 + 7, 2**17 + 100])
def test_one_value_for_more_keys_than_a_tile(count, dtype):
    pair = [gs.Sketch(1, 2**20, scheme="scan", dtype=dtype, device=d) for d in ("cpu", "numpy")]
    for sketch in pair:
        sketch.update(np.arange(count), 3)
    assert same(*pair)


@pytest.mark.parametrize("longest", [0, 7, 8, 41])
def test_long_keys_that_share_a_value_are_spelled_as_they_are_staged(longest):
    keys = [(b"%d" % (i % 701) * 41)[: i % (longest + 1)] for i in range(3000)]
    arguments = {"keys": "bytes", "key_bytes": 8, "scheme": "lean", "tuning": gs.Tuning(b2=256)}
    pair = [gs.Sketch(1, dtype="int64", device=d, **arguments) for d in ("cpu", "numpy")]
    for sketch in pair:
        sketch.update(keys, -3)
    assert same(*pair)


def test_a_long_stream_equals_its_exact_counts():
    keys = np.concatenate([zipf_keys(1_200_000), np.arange(300_000, dtype=np.uint64)])
    values = np.random.default_rng(0).integers(-5, 9, len(keys))
    arguments = {"n": 2**32, "scheme": "compact", "dtype": "int64"}
    sketch = gs.Sketch(10, device="cpu", **arguments)
    sketch.update(keys, values)
    totals = counts(keys.tolist(), values.tolist())
    assert same(sketch, sketch_of(totals, device="numpy", **arguments))


@pytest.mark.parametrize("scheme", ["expander", "compact", "scan", "lean"])
def test_floats_and_results_do_not_depend_on_the_thread_count(scheme):
    keys = zipf_keys(600_000) % 2**20
    values, outcomes = np.random.default_rng(0).normal(1, size=len(keys)), set()
    try:
        for threads in (1, 2, 5, 64):
            gs.set_threads(threads)
            sketch = gs.Sketch(100, 2**20, scheme=scheme, device="cpu")
            sketch.update(keys, values)
            outcomes.add((sketch.to_bytes(), str(sketch.recover().to_dict())))
    finally:
        gs.set_threads(None)
    assert len(outcomes) == 1
