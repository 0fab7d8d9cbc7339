"""The CPU's narrow lanes and its combining of repeats, against the explicit matrix."""

import numpy as np
import pytest

import gpu_sparse as gs
from gpu_sparse._core.matrix import blocks_of
from gpu_sparse._core.matrix.hashing import mix64, unmix64
from gpu_sparse._schemes.lean.fingerprints import split_keys

from support import FLOW, counts, same, zipf_keys

ROWS = 70_000
KEYS = {
    "32": ({"n": 2**32}, lambda i: i * 7919),
    "64": ({}, lambda i: i << 50),
    "flow": ({"keys": FLOW}, lambda i: (i, 9, i, 443, i % 256)),
    "short": ({"keys": "bytes", "key_bytes": 4}, lambda i: (b"%d" % i * 3)[: i % 8]),
    "long": ({"keys": "bytes", "key_bytes": 4}, lambda i: (b"%d" % i * 70)[: i % 70]),
}


def weights():
    """At and beyond the edge of each narrow lane, and a few large ones among small."""
    ramp = np.arange(ROWS)
    yield from (1, -4095, ramp % 7 - 3, np.full(ROWS, 31), np.full(ROWS, -8191), ramp % 1500)
    yield from (np.where(ramp % 99, ramp % 1500, -ramp << 16), (-1) ** ramp * (2**29 - ramp % 3))


def check(sketch, distinct, index, values):
    matrix, before = sketch.matrix(distinct).astype(np.int64), sketch.measurements
    totals = np.zeros(len(distinct), np.int64)
    np.add.at(totals, index, values)
    keys = np.array(distinct)[index] if not isinstance(distinct[0], bytes) else None
    sketch.update([distinct[i] for i in index.tolist()] if keys is None else keys, values)
    assert (sketch.measurements - before == matrix @ totals).all()


@pytest.mark.parametrize("name", KEYS)
def test_lean_gives_the_plain_sums(name, simd):
    dtype = "float64" if simd == "avx2" else "int64"
    arguments, make = KEYS[name]
    sketch = gs.Sketch(
        1, scheme="lean", dtype=dtype, device="cpu", tuning=gs.Tuning(b2=256), **arguments
    )
    for number, values in enumerate(weights()):
        # Repeats that the cache catches, and too far apart for it.
        index = zipf_keys(ROWS).astype(int) % 499 if number % 2 else np.arange(ROWS) % 499
        check(sketch, [make(i) for i in range(499)], index, values)


@pytest.mark.parametrize("name", ["64", "flow", "long"])
def test_distinct_keys_pass_the_cache_by(name):
    arguments, make = KEYS[name]
    keys = [make(i) for i in range(16_000)] + [
        b"%dx" % i * 2 for i in range(54_000) if name == "long"
    ]
    keys += [(i, i, 1, 2, 3) if name == "flow" else i for i in range(54_000) if name != "long"]
    pair = [gs.Sketch(1, scheme="lean", dtype="int64", device="cpu", **arguments) for _ in "ab"]
    values = np.arange(len(keys)) % 3001 - 1000
    pair[0].update(keys, values)
    for start in range(0, len(keys), 1000):  # too few to be staged
        pair[1].update(keys[start : start + 1000], values[start : start + 1000])
    assert same(*pair)


@pytest.mark.parametrize("scheme", ["robust", "expander", "compact"])
@pytest.mark.parametrize(("bits", "dtype"), [(32, "float64"), (50, "int64")])
def test_two_layers_give_the_plain_sums(scheme, bits, dtype):
    tuning = gs.Tuning(b1=2**19, b2=60, d1=4)
    sketch = gs.Sketch(1, 2**bits, scheme=scheme, dtype=dtype, device="cpu", tuning=tuning)
    for values in weights():
        check(sketch, list(range(0, 9 * 7000, 9)), np.arange(7000), np.resize(values, 7000))


def test_a_cell_that_gets_most_of_the_keys_is_counted_again():
    tuning = gs.Tuning(b1=2, b2=60, d1=4)  # two buckets, so two cells of a table
    sketch = gs.Sketch(1, 2**32, dtype="int64", device="cpu", tuning=tuning)
    for count in 260, 512, 2800:
        check(sketch, list(range(count)), np.arange(count), 1)


def test_keys_that_share_a_fingerprint_are_not_combined():
    sketch = gs.Sketch(1, keys="bytes", scheme="lean", dtype="int64", device="cpu")
    body = blocks_of(sketch.plan)[1]
    salts = body.first_salts[0, 0] + np.arange(2, dtype=np.uint64) * body.first_salts[0, 1]
    first = np.array([1, 2], np.uint64)
    keys = [first.tobytes(), (unmix64(mix64(first ^ salts)[::-1]) ^ salts).tobytes()]
    prints = split_keys(body, sketch._phi.encode(keys)).prints
    assert prints[0] == prints[1] and keys[0] != keys[1]
    check(sketch, keys, np.random.default_rng(0).integers(0, 2, 9000), np.arange(9000) % 11 - 4)


def test_fractions_of_long_keys_are_spelled_a_part_at_a_time(monkeypatch):
    monkeypatch.setattr("gpu_sparse._schemes.lean.kernels._SPLIT_BYTES", 300)
    keys, values = [f"key {i % 9}" for i in range(200)], [0.25] * 200
    sketch = gs.Sketch(10, keys="text", scheme="lean", device="cpu")
    sketch.update(keys, values)
    assert sketch.recover().to_dict() == counts(keys, values)
