"""Small batches that gather on a GPU."""

import numpy as np
import pytest

import gpu_sparse as gs
from gpu_sparse._sketches import device_inbox

from support import same, zipf_keys

SMALL = {"scheme": "lean", "tuning": gs.Tuning(b2=256)}


def test_types_that_leave_nothing_to_check_take_one_launch_and_no_wait(machine):
    import cupy

    there, here = (gs.Sketch(1000, keys="ipv4", scheme="lean", device=d) for d in ("cuda", "cpu"))
    keys, sizes = zipf_keys(1000).astype(np.uint32), np.arange(-20, 980, dtype=np.int32)
    for types, waits in (("uint32", "int32"), 0), (("int64", "int64"), 1):
        columns = [cupy.asarray(c.astype(t)) for c, t in zip((keys, sizes), types, strict=True)]
        for call in range(3):
            with machine.counting() as cost:
                there.update(*columns)
            here.update(keys, sizes)
            assert (cost.total("launches"), cost.synchronisations, cost.uploaded) == (1, waits, 0)
            assert cost.operations == (waits and not call)  # the review's zeros
    assert same(there, here)


@pytest.mark.parametrize("scheme", ["lean", "compact"])
def test_updates_of_all_kinds_with_bad_ones_between_give_the_cpus_bits(cuda, scheme, monkeypatch):
    import cupy

    monkeypatch.setattr(device_inbox, "_MOST_ROWS", 200)
    rng, tuning = np.random.default_rng(0), gs.Tuning(b2=256)
    there, here = (
        gs.Sketch(3, 1000, scheme=scheme, tuning=tuning, device=d) for d in (cuda, "cpu")
    )
    for step in range(30):
        keys = rng.integers(0, 1000, rng.integers(1, 120))
        values = rng.integers(-50, 50, len(keys)) * (0.25 if step % 7 == 3 else 1)
        if step % 5 == 4:
            bad = (keys + 1000, values) if step % 2 else (keys, values + np.inf)
            with pytest.raises(ValueError, match="position 0"):
                there.update(*map(cupy.asarray, bad))
            continue
        columns = cupy.asarray(keys), cupy.asarray(values)
        there.update(*((keys, values) if step % 6 == 0 else columns))
        columns[0][...] = 0  # the caller may overwrite its arrays at once
        here.update(keys, values)
        if step % 11 == 10:
            assert same(there.copy(), here)
    assert same(there, here)


def test_overflow_raises_from_the_call_that_would_cause_it(cuda):
    import cupy

    sketch = gs.Sketch(3, keys="uint32", dtype="int64", device=cuda, **SMALL)
    key = cupy.asarray(np.array([5], np.uint32))
    for _ in range(7):
        sketch.update(key, 2**60)
    sketch.update(key, 2**60 - 2**31)
    most = cupy.asarray(np.array([2**31 - 1], np.int32))
    sketch.update(key, most)
    with pytest.raises(OverflowError):
        sketch.update(key, most)
    assert abs(sketch.to("cpu").measurements).max() == 2**63 - 1
