"""What the kernels cost, as the emulator counts it. docs/gpu.md gives these counts."""

import numpy as np
import pyarrow as pa
import pytest

import gpu_sparse as gs
from gpu_sparse._core.backends.cuda import CudaBackend

from support import OnDevice, sketch_of, sparse_signal, zipf_keys

pytestmark = pytest.mark.usefixtures("no_inbox")
PLANS = {"lean": 2**32, "robust": 2**32, "expander": 2**32, "scan": 2**20}


def warm(k=1000, **arguments):
    """A sketch whose device has its descriptor already."""
    sketch = gs.Sketch(k, device="cuda", **arguments)
    sketch.update(["a"] if "keys" in arguments else [1])
    return sketch


def on_device(array):
    import cupy

    return cupy.asarray(array)


@pytest.mark.parametrize(
    ("scheme", "atomics", "segments"),
    [("lean", 96, 24), ("robust", 816, 204), ("expander", 672, 168), ("scan", 13, 13)],
)
def test_a_distinct_key_of_a_batch(emulate, scheme, atomics, segments):
    with emulate(traced=True) as machine:
        sketch = warm(n=PLANS[scheme], scheme=scheme, dtype="int64")
        with machine.counting() as cost:
            sketch.update(np.arange(320) % 32 * 1001)
    counts = cost.kernels["add_words" if scheme == "lean" else "accumulate"]
    assert counts["atomics"] == 32 * atomics and counts["atomic_requests"] == atomics
    assert 0.98 * 32 * segments <= counts["atomic_segments"] <= 32 * segments


@pytest.mark.parametrize("spread", ["zipf", "one key", "distinct"])
def test_dealing_reads_each_key_twice_and_writes_three_records_whatever_the_skew(emulate, spread):
    count = 2**14
    keys = {"zipf": zipf_keys(count), "one key": np.full(count, 7), "distinct": np.arange(count)}
    with emulate(traced=True) as machine:
        sketch = warm(3, n=2**32, scheme="lean", tuning=gs.Tuning(b2=256))
        columns = on_device(keys[spread].astype(np.uint32)), on_device(np.full(count, 40, np.int32))
        with machine.counting() as cost:
            sketch.update(*columns)
    assert list(cost.kernels) == ["count_cells", "start_cells", "deal_records", "sum_records"]
    once = 2 * count // 32  # a warp's requests for keys and weights
    assert once <= cost.kernels["count_cells"]["other_requests"] < 2 * once
    for kernel in "count_cells", "deal_records", "sum_records":
        counts = cost.kernels[kernel]
        requests = counts["other_requests"] + counts["atomic_requests"]
        assert counts["busiest_warp"] <= 2 * requests / counts["warps"], kernel


def test_a_hot_key_costs_one_atomic_for_each_block(emulate):
    with emulate(traced=True) as machine:
        sketch = warm(n=2**32, scheme="lean", dtype="int64")
        with machine.counting() as cost:
            sketch.update(np.full(8192, 7))
    counts = cost.kernels["combine_keys"]
    assert counts["hottest"] == 8 and counts["atomics"] == 8 + 1  # and one to claim its slot
    assert cost.kernels["add_words"]["atomics"] == 96


def test_the_check_reads_whole_segments(emulate):
    with emulate(traced=True) as machine:
        sketch = warm(n=2**32, scheme="lean", dtype="int64")
        keys, values = on_device(np.full(4096, 7, np.uint32)), on_device(np.ones(4096, np.float32))
        with machine.counting() as cost:
            sketch.update(keys, values)
    counts = cost.kernels["check_batch"]
    assert counts["other_segments"] == 4 * counts["other_requests"] == 2 * 4096 * 4 // 32


@pytest.mark.parametrize("scheme", ["robust", "expander"])
def test_a_dense_vector_costs_the_atomics_of_its_buckets(machine, scheme, monkeypatch):
    monkeypatch.setattr(CudaBackend, "batch_limbs", 1000)  # a dense batch may be far larger
    sketch = warm(3, n=2**32, scheme=scheme, tuning=gs.Tuning(b1=64, d1=6, b2=32))
    x = on_device(np.random.default_rng(0).normal(size=8000).astype(np.float32))
    with machine.counting() as cost:
        sketch.update_dense(x)
    assert cost.kernels["add_buckets"]["atomics"] == 64 * 8 * sketch.plan.cells_per_key
    assert "accumulate" not in cost.kernels and cost.synchronisations == 1


def test_a_dense_vector_costs_scan_one_atomic_for_sixteen(machine):
    sketch = warm(3, n=2**20, scheme="scan", tuning=gs.Tuning(b2=100, d2=5))
    x = on_device(np.random.default_rng(0).normal(size=8000))
    with machine.counting() as cost:
        sketch.update_dense(x)
    assert cost.kernels["add_windows"]["atomics"] == 5 * 8000 // 16
    assert "accumulate" not in cost.kernels and cost.synchronisations == 1


@pytest.mark.parametrize("batches", [1, 5])
@pytest.mark.parametrize("scheme", PLANS)
def test_an_update_waits_once_for_device_input_and_never_for_a_little_from_the_host(
    machine, scheme, batches, monkeypatch
):
    monkeypatch.setattr(CudaBackend, "batch_limbs", 4 * 20)
    sketch = warm(3, n=PLANS[scheme], scheme=scheme)
    keys, values = np.arange(20 * batches, dtype=np.int32), np.ones(20 * batches, np.float32)
    columns = on_device(keys), on_device(values)
    with machine.counting() as cost:
        sketch.update(*columns)
    assert (cost.synchronisations, cost.uploaded, cost.downloaded) == (1, 0, 48 * batches)
    assert cost.kernels["check_batch"]["launches"] == batches
    assert cost.total("launches") == 3 * batches
    assert cost.operations == 4 * batches + 1 + (batches > 1)  # conversions, zeros and a snapshot
    with machine.counting() as cost:
        sketch.update(keys, values)
    assert (cost.synchronisations, cost.uploaded, cost.downloaded) == (0, 16 * len(keys), 0)


@pytest.mark.parametrize("scheme", ["lean", "expander"])
def test_text_on_the_device_stays_there(machine, scheme):
    sketch, keys = warm(3, keys="text", scheme=scheme), OnDevice(pa.array(["some words"] * 500))
    with machine.counting() as cost:
        sketch.update(keys)
    assert (cost.synchronisations, cost.downloaded) == (1, 48) and cost.uploaded <= 32


def test_lean_is_peeled_on_the_device(machine):
    signal = sparse_signal(gs.plan(1000, 2**32), 1000)
    sketch = sketch_of(signal, 1000, n=2**32, scheme="lean", device="cuda")
    with machine.counting() as cost:
        result = sketch.recover()
    steps = cost.kernels["revalue_keys"]["launches"]
    assert result.exact and result.to_dict() == signal and steps == len(result.trace) <= 4
    assert cost.synchronisations == steps + 4 and cost.total("launches") == 6 * steps
    assert cost.downloaded == 32 + 80 * steps + 20 * 1000 and cost.uploaded == 8 * 33**2


@pytest.mark.parametrize("scheme", ["robust", "expander", "scan"])
def test_y_stays_on_the_device_during_recovery(machine, scheme):
    signal = sparse_signal(gs.plan(100, 2**16), 100)
    sketch = sketch_of(
        signal, 100, n=2**16 if scheme == "scan" else 2**32, scheme=scheme, device="cuda"
    )
    with machine.counting() as cost:
        assert sketch.recover().exact
    if scheme == "scan":  # it reads a sample of one table, and its pool of candidates
        assert cost.downloaded < 2**18
    else:
        assert cost.downloaded < sketch.plan.nbytes / 50
