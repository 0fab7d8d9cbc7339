"""Soft list decoding: what it finds beyond peeling, and that it claims no more than it knows."""

import numpy as np
import pytest

import gpu_sparse as gs
from gpu_sparse._schemes.lean import soft

FLOW = "ipv4", "ipv4", "uint16", "uint16", "uint8"
SMALL = {"scheme": "lean", "tuning": gs.Tuning(b2=256)}


def keys_of(kind, rng, count):
    """A sketch's arguments, and distinct keys as a result names them."""
    numbers = rng.choice(2**32, count, replace=False).tolist()
    if kind == "text":
        return {"keys": "text", "key_bytes": 24}, [f"item {number}" for number in numbers]
    if kind == "flows":
        return {"keys": FLOW}, [
            (f"10.0.{n >> 8 & 255}.{n & 255}", "192.0.2.1", n >> 16, 443, 6) for n in numbers
        ]
    if kind == "128 bits":  # which leave no room for checks in the second half of a word
        return {"keys": ("int64", "int64")}, [(n * 2**30 + 1, -n * 2**29 - 7) for n in numbers]
    return {"n": 2**kind}, [number * 2 ** (kind - 32) for number in numbers]


def skewed(kind, dtype="float64", scale=1, **arguments):
    rng = np.random.default_rng(1)
    own, keys = keys_of(kind, rng, 30_000)
    values = np.ceil(1e5 / np.arange(1, len(keys) + 1) ** 0.8).astype(np.int64)
    values = values * rng.choice([-1, 1], len(keys)) * scale
    sketch = gs.Sketch(400, dtype=dtype, **SMALL, **own, **arguments)
    sketch.update(keys, values)
    return sketch, dict(zip(keys, values.tolist(), strict=True))


def peeled(sketch, monkeypatch, k=None):
    with monkeypatch.context() as patch:
        patch.setattr(soft, "is_worthwhile", lambda decoder, k: False)
        return sketch.recover(k)


@pytest.mark.parametrize(
    ("kind", "dtype", "scale"),
    [
        (32, "float64", 1),
        (32, "int64", 2**35),
        (32, "float32", 1e-20),
        (32, "float64", 1e200),
        (64, "float64", 1),
        ("flows", "int64", 1),
        ("128 bits", "float64", 1),
        ("text", "float64", 1),
    ],
)
def test_it_finds_more_than_peeling_and_only_true_keys(kind, dtype, scale, monkeypatch):
    sketch, truth = skewed(kind, dtype, scale)
    before, found = peeled(sketch, monkeypatch), sketch.recover()
    assert len(found) > (1.5 if kind == 32 else 1.1) * len(before)
    true_values = np.array([truth[key] for key in found.keys.tolist()])
    assert (abs(found.values - true_values) <= found.errors).mean() >= 0.93
    assert found.status == "approximate"


def test_the_result_is_the_same_on_every_backend_and_any_number_of_threads():
    sketch, _ = skewed(32, "int64")
    expected, threads = sketch.recover(), gs.get_threads()
    assert sketch.to("numpy").recover().to_dict() == expected.to_dict()
    try:
        for count in 1, 5:
            gs.set_threads(count)
            assert sketch.recover().to_dict() == expected.to_dict()
    finally:
        gs.set_threads(threads)


def test_it_does_not_run_when_peeling_has_k_keys_or_has_explained_y(monkeypatch):
    monkeypatch.delattr(soft, "decode_softly")
    sketch, _ = skewed(32)
    assert len(sketch.recover(20)) == 20
    sketch = sketch.empty_like()
    sketch.update([1, 2], [3, 4])
    assert sketch.recover().exact


@pytest.mark.parametrize("step", [1, 0.1])
def test_it_can_finish_exactly_where_peeling_is_stuck(step, monkeypatch):
    freed = 0
    for count in range(600, 1000, 20):
        keys = np.random.default_rng(count).choice(2**32, count, replace=False)
        sketch = gs.Sketch(2000, 2**32, **SMALL)
        sketch.update(keys, step)
        found = sketch.recover()
        if found.exact:
            assert found.to_dict() == pytest.approx(dict.fromkeys(keys.tolist(), step))
            freed += not peeled(sketch, monkeypatch).exact
    assert freed


def test_noise_alone_gives_no_keys():
    for seed in range(10):
        sketch = gs.Sketch(1000, 2**32, seed=seed, **SMALL)
        noise = np.random.default_rng(seed).standard_t(3 + seed, sketch.plan.rows)
        assert len(sketch.with_measurements(noise).recover()) == 0


SIGNALS = [
    lambda rng, ranks: np.ones(len(ranks)),
    lambda rng, ranks: rng.normal(size=len(ranks)),
    lambda rng, ranks: np.ceil(1e4 * ranks ** -rng.uniform(0.5, 1.3)),
    lambda rng, ranks: rng.pareto(1, len(ranks)),
    lambda rng, ranks: np.where(ranks < rng.integers(10, 900), rng.uniform(3, 20), 1.0),
    lambda rng, ranks: rng.uniform(0.97, 0.999) ** ranks,
    lambda rng, ranks: rng.integers(1, 3, len(ranks)) * 1.0,
]


@pytest.mark.parametrize("runs", [70, pytest.param(1050, marks=pytest.mark.slow)])
def test_varied_recoveries_keep_their_promises(runs):
    listed, absent, missed = np.zeros((3, len(SIGNALS)))
    for seed in range(runs):
        rng, kind, n = np.random.default_rng(seed), seed % len(SIGNALS), 2 ** (32, 64, 20)[seed % 3]
        keys = np.unique(rng.integers(0, n, int(10 ** rng.uniform(2.7, 4.5)), np.uint64))
        values = SIGNALS[kind](rng, np.arange(1.0, len(keys) + 1))
        values *= rng.choice([-1, 1], len(keys)) if rng.random() < 0.5 else 1
        dtype = "float64" if seed % 11 else "float32"
        sketch = gs.Sketch(1000, n, seed=seed, dtype=dtype, **SMALL)
        sketch.update(keys, values)
        found = sketch.recover()
        places = np.searchsorted(keys, found.keys.astype(np.uint64)).clip(max=len(keys) - 1)
        present = keys[places] == found.keys
        is_missed = abs(np.where(present, values[places], 0) - found.values) > found.errors
        if found.exact:
            assert present.all()
            assert not is_missed.any()
            assert abs(np.delete(values, places)).max(initial=0) <= found.threshold
        listed[kind] += len(found)
        absent[kind] += (~present).sum()
        missed[kind] += is_missed.sum()
    assert listed.sum() > 200 * runs
    assert (absent <= listed / 1000).all()
    assert (missed <= listed / 20).all()
