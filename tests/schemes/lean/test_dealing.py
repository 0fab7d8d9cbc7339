"""Whole weights that are sorted by cell on the device, from users' own columns."""

import numpy as np
import pyarrow as pa
import pytest

import gpu_sparse as gs
from gpu_sparse._schemes.lean import dealing

from support import OnDevice, same, zipf_keys

pytestmark = pytest.mark.usefixtures("no_inbox")
FLOW = ("ipv4", "ipv4", "uint16", "uint16", "uint8")
KINDS = {
    "32": {"n": 2**32},
    "64": {},
    "flow": {"keys": FLOW},
    "128": {"keys": ("uint32",) * 4},
    "120": {"keys": ("uint8", "uint32", "uint32", "uint32", "uint16")},
    "address": {"keys": "ip"},
    "ip": {"keys": ("ip", "index", "ipv4")},
}
PART_TYPES = {"uint16": np.uint16, "uint8": np.uint8}
DEALING = ["count_cells", "start_cells", "deal_records", "sum_records"]


def columns(kind, numbers, move=np.asarray):
    names = KINDS[kind].get("keys")
    numbers = numbers.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    if not isinstance(names, tuple):
        return move(numbers if kind == "64" else numbers.astype(np.uint32))
    parts = ((numbers >> np.uint64(7 * i), name) for i, name in enumerate(names))
    return tuple(move(part.astype(PART_TYPES.get(name, np.uint32))) for part, name in parts)


def both(device, kind, b2=256, **arguments):
    arguments |= KINDS[kind] | {"scheme": "lean", "tuning": gs.Tuning(b2=b2)}
    return [gs.Sketch(3, device=name, **arguments) for name in (device, "cpu")]


def pair(device, kind, numbers, values, **arguments):
    import cupy

    there, here = both(device, kind, **arguments)
    weights = cupy.asarray(values) if isinstance(values, np.ndarray) else values
    there.update(columns(kind, numbers, cupy.asarray), weights)
    here.update(columns(kind, numbers), values)
    return there, here


@pytest.fixture
def eager(monkeypatch):
    """Small batches are dealt too."""
    monkeypatch.setattr(dealing, "LEAST_LOAD", 0)


@pytest.mark.parametrize("kind", KINDS)
def test_dealing_gives_the_cpus_bits(cuda, eager, kind):
    for count in 1, 33, 4097:
        values = np.arange(count) * 977 % 65535 - 32767
        assert same(*pair(cuda, kind, zipf_keys(count), values, dtype="int64"))


@pytest.mark.parametrize(
    ("dtype", "weights"),
    [("float64", "int32"), ("float32", "uint8"), ("float64", "float32"), ("int64", "bool")],
)
def test_weights_of_any_type_are_read_as_they_are(cuda, eager, dtype, weights):
    values = (np.arange(901) % 250).astype(weights)
    assert same(*pair(cuda, "32", zipf_keys(901), values, dtype=dtype))


@pytest.mark.parametrize("kind", ["32", "flow"])
def test_one_key_repeated_with_extreme_weights(cuda, eager, kind):
    for weight in 32767, -32767, 32768, 2**31 - 1, -(2**31), 32767 << 16, 2**47 + 1, -(2**49) - 1:
        values = np.full(300 if abs(weight) > 32767 else 12_000, weight)
        there, here = pair(cuda, kind, np.full(len(values), 12345), values, dtype="int64")
        assert same(there, here)
        assert abs(here.measurements).max() == len(values) * abs(weight)


def test_weights_up_to_the_limit_and_past_it(cuda, eager):
    import cupy

    values = np.array([2**63 - 1, -(2**63) + 2, 2**62, -(2**62), 7])
    there, here = pair(cuda, "32", np.array([1, 1, 2, 2, 3]), values, dtype="int64")
    assert same(there, here)
    for sketch, move in (there, cupy.asarray), (here, np.asarray):
        for _ in range(15):
            sketch.update(columns("32", np.array([9]), move), move(np.array([2**59])))
        with pytest.raises(OverflowError):
            sketch.update(columns("32", np.array([9, 9]), move), move(np.array([2**59, 5])))
    assert same(there, here)


@pytest.mark.parametrize("rows", [slice(3, None), slice(1, None, 3), slice(None, None, -2)])
def test_sliced_and_strided_columns(cuda, eager, rows):
    import cupy

    there, here = both(cuda, "flow", dtype="int64")
    for sketch, move in (there, cupy.asarray), (here, np.asarray):
        keys = tuple(part[rows] for part in columns("flow", zipf_keys(700), move))
        sketch.update(keys, move(np.arange(1400).reshape(700, 2))[rows, 1])
    assert same(there, here)


@pytest.mark.parametrize(("kind", "b2"), [("32", 1792), ("32", 16_667), ("flow", 1793)])
def test_tables_too_large_for_shared_memory(cuda, eager, kind, b2):
    assert same(*pair(cuda, kind, zipf_keys(2001), np.arange(2001) - 90, b2=b2, dtype="int64"))


def test_text_and_host_arrays_are_dealt_once_they_are_encoded(machine, eager):
    texts = [f"{number}" * (number % 7) for number in zipf_keys(600).tolist()]
    values = np.arange(600) * 10**7 - 10**9
    arguments = {"keys": "text", "scheme": "lean", "tuning": gs.Tuning(b2=256), "dtype": "int64"}
    for keys in texts, OnDevice(pa.array(texts)):
        there, here = (gs.Sketch(3, device=name, **arguments) for name in ("cuda", "cpu"))
        there.update(keys, values)
        here.update(texts, values)
        assert same(there, here)
    assert "add_words" not in [launch[0] for launch in machine.launches]


def test_a_bad_row_in_a_late_batch_leaves_y_unchanged(cuda, eager, monkeypatch):
    import cupy

    monkeypatch.setattr(dealing, "MOST_KEYS", 100)
    there, here = pair(cuda, "32", zipf_keys(250), np.arange(250), dtype="int64")
    assert same(there, here)
    good = np.arange(250)
    for keys, values, problem in [
        (np.where(good == 249, -1, good), good, "key -1 is out of range"),
        (np.where(good == 249, 2**32, good), good, "key 4294967296 is out of range"),
        (good, np.where(good == 249, 0.5, good), "whole"),
        (good, np.where(good == 249, np.nan, good), "finite"),
    ]:
        with pytest.raises(ValueError, match=f"{problem}.*position 249"):
            there.update(cupy.asarray(keys), cupy.asarray(values))
        assert same(there, here)


@pytest.mark.parametrize(
    ("count", "values", "kernel"),
    [(16384, 3, "sum_records"), (16383, 3, "add_words"), (16384, 0.5, "add_words")],
)
def test_the_path_follows_the_batch(machine, count, values, kernel):
    assert same(*pair("cuda", "32", np.arange(count) % 9, values))
    assert machine.launches[-1][0] == kernel


@pytest.mark.parametrize("weights", ["int32", "int64"])
@pytest.mark.parametrize("kind", ["32", "flow"])
def test_a_large_batch_takes_four_kernels_one_fill_and_one_wait(
    machine, kind, weights, monkeypatch
):
    """The batch is of full size, so only the first kernel runs, on its first rows."""
    import cupy

    sketch = gs.Sketch(1000, scheme="lean", device="cuda", **KINDS[kind])
    sketch.update(columns(kind, np.arange(2)))
    keys = columns(kind, np.arange(2**22), cupy.asarray)
    sizes = cupy.asarray((np.arange(2**22) % 1461 + 40).astype(weights))
    gpu, launched = type(sketch._phi.backend), []
    launch = gpu.launch

    def noted(self, kernel, dtype, threads, *arguments, **options):
        launched.append(kernel.removeprefix("deal."))
        if launched == ["count_cells"]:
            launch(self, kernel, dtype, 256, *arguments[:-1], np.uint32(2000), **options)

    monkeypatch.setattr(gpu, "launch", noted)
    with machine.counting() as cost:
        sketch.update(keys, sizes)
    assert launched == DEALING
    assert (cost.operations, cost.synchronisations, cost.uploaded) == (1, 1, 0)


@pytest.mark.parametrize("kind", ["flow", "ip"])
def test_addresses_and_flows_never_visit_the_host(machine, kind):
    import cupy

    sketch = gs.Sketch(3, scheme="lean", device="cuda", **KINDS[kind])
    keys = columns(kind, zipf_keys(500), cupy.asarray)
    sketch.update(keys)
    with machine.counting() as cost:
        sketch.update(keys)
    assert cost.downloaded <= 8 and cost.uploaded <= 32


@pytest.mark.parametrize("kind", ["flow", "ip"])
def test_a_part_out_of_range_is_named(cuda, kind):
    import cupy

    sketch = gs.Sketch(3, scheme="lean", device=cuda, **KINDS[kind])
    keys = [cupy.asarray(np.array([1, 2, 3])) for _ in KINDS[kind]["keys"]]
    for wrong in -1, 2**32:
        keys[2] = cupy.asarray(np.array([1, wrong, 3]))
        with pytest.raises(ValueError, match=r"part 3: .*out of range.*position 1"):
            sketch.update(tuple(keys))
    assert same(sketch, sketch.empty_like())
