"""Whole weights through shared memory, and keys that are packed on the device."""

import numpy as np
import pytest

import gpu_sparse as gs
from gpu_sparse._schemes.lean import cuda as cuda_words

from support import same, zipf_keys

pytestmark = pytest.mark.usefixtures("no_inbox")
FLOW = ("ipv4", "ipv4", "uint16", "uint16", "uint8")
KINDS = {
    "32": {"n": 2**32},
    "64": {},
    "flow": {"keys": FLOW},
    "ip": {"keys": ("ip", "index", "ipv4")},
}


def columns(kind, numbers, move=np.asarray):
    if kind in ("32", "64"):
        return move(numbers)
    parts = (numbers, numbers // 7, numbers % 2**16, numbers % 443, numbers % 5)
    return tuple(move(part.astype(np.uint32)) for part in parts[: len(KINDS[kind]["keys"])])


def pair(device, kind, numbers, values, b2=400, **arguments):
    import cupy

    arguments |= KINDS[kind] | {"scheme": "lean", "tuning": gs.Tuning(b2=b2)}
    there, here = (gs.Sketch(3, device=name, **arguments) for name in (device, "cpu"))
    there.update(columns(kind, numbers, cupy.asarray), values)
    here.update(columns(kind, numbers), values)
    return there, here


@pytest.fixture
def eager(monkeypatch):
    """Small batches go in slices too."""
    monkeypatch.setattr(cuda_words, "KEYS_A_CELL", 1)


@pytest.mark.parametrize("dtype", ["int64", "float64", "float32"])
@pytest.mark.parametrize("kind", KINDS)
def test_slices_give_the_cpus_bits(cuda, eager, kind, dtype):
    assert same(*pair(cuda, kind, zipf_keys(901), np.arange(901) % 1500 - 300, dtype=dtype))


@pytest.mark.parametrize("weight", [2**23, -(2**23), 2**31 - 1, -(2**31), 2**32, 2**50 + 1])
@pytest.mark.parametrize("kind", ["32", "flow"])
def test_one_key_repeated_past_the_range_of_a_lane(cuda, eager, kind, weight):
    there, here = pair(cuda, kind, np.full(700, 12345), weight, dtype="int64")
    assert same(there, here) and abs(here.measurements).max() == 700 * abs(weight) > 2**32


@pytest.mark.parametrize(
    ("count", "values", "kernel"),
    [(6400, 3, "add_slices"), (6399, 3, "add_words"), (6400, 0.5, "add_words")],
)
def test_the_path_follows_the_batch(machine, count, values, kernel):
    assert same(*pair("cuda", "32", np.arange(count) % 9, values))
    assert machine.launches[-1][0] == kernel


def test_a_table_of_too_many_slices_takes_the_other_path(machine, eager, monkeypatch):
    monkeypatch.setattr(cuda_words, "SLICES_A_LANE", 0)
    assert same(*pair("cuda", "32", np.arange(500), 1)) and machine.launches[-1][0] == "add_words"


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
