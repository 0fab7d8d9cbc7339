"""`scan` on dense vectors: a budget of rows, filling the list, and intervals after selection."""

import numpy as np
import pytest

import gpu_sparse as gs
from gpu_sparse._core.backends import host_backend, numpy_backend
from gpu_sparse._core.matrix import blocks_of
from gpu_sparse._schemes.two_layer import scan
from gpu_sparse._schemes.two_layer.kernels import cpu
from gpu_sparse._schemes.two_layer.kernels.cpu import CpuNodes
from gpu_sparse._schemes.two_layer.kernels.reference import NumpyNodes

from support import sketch_of

VECTORS = {
    "t(3)": lambda rng, n: rng.standard_t(3, n),
    "lognormal": lambda rng, n: rng.lognormal(size=n) * rng.choice([-1, 1], n),
    "poisson": lambda rng, n: np.diff(rng.poisson(rng.lognormal(0, 2, n), (2, n)), axis=0)[0],
}


def measured(x, k, **arguments):
    sketch = gs.Sketch(k, **{"n": len(x), "scheme": "scan", "device": "cpu"} | arguments)
    sketch.update_dense(x)
    return sketch


@pytest.mark.parametrize("name", VECTORS)
@pytest.mark.parametrize(("scheme", "n"), [("scan", 2**15), ("lean", 2**13), ("compact", 2**13)])
def test_intervals_cover_keys_that_were_chosen_for_looking_large(scheme, n, name):
    ratios = []
    for seed in range(6):
        x = VECTORS[name](np.random.default_rng(seed), n)
        result = measured(
            x, 200, scheme=scheme, seed=seed, n=n if scheme == "scan" else 2**32
        ).recover()
        ratios += (abs(result.values - x[result.keys]) / np.maximum(result.errors, 1e-9)).tolist()
    assert len(ratios) > 300 and np.mean(np.array(ratios) <= 1) >= 0.92
    assert np.quantile(ratios, 0.95) >= 1 / 2


def test_a_flat_signal_lists_next_to_no_absent_key():
    results = [measured(np.ones(20_000), 100, n=2**18, seed=seed).recover() for seed in range(20)]
    assert sum(int((result.keys >= 20_000).sum()) for result in results) <= 1


@pytest.mark.parametrize("name", ["t(3)", "lognormal"])
def test_a_fill_finds_more_than_the_medians_of_the_same_rows(name):
    x, k = VECTORS[name](np.random.default_rng(0), 2**17), 1000
    sketch, top = measured(x, k, rows=len(x) // 10), np.argsort(-abs(x))[:k]
    result, medians = sketch.recover(fill=True), sketch.estimate(np.arange(len(x)))
    assert len(x) // 10 - 5 < sketch.plan.rows <= len(x) // 10 and len(result) == k
    assert np.isin(result.keys, top).sum() > np.isin(np.argsort(-abs(medians))[:k], top).sum()
    assert (abs(result.values - x[result.keys]) <= result.errors).mean() >= 0.92
    assert result.filled.any() and result.to_frame()["filled"].tolist() == result.filled.tolist()


def test_a_fill_marks_the_noise_and_invents_nothing_in_a_sparse_vector(device):
    x = np.random.default_rng(0).normal(size=2000)
    x[:3] = 100
    result = measured(x, 20, rows=500, device=device).recover(fill=True)
    assert sorted(result.keys[~result.filled].tolist()) == [0, 1, 2] and "(filled)" in repr(result)
    sparse = sketch_of({4: 1}, n=2000, scheme="scan", device=device).recover(fill=True)
    assert sparse.exact and sparse.to_dict() == {4: 1} and not sparse.filled.any()
    with pytest.raises(ValueError, match="fill=True needs"):
        gs.Sketch(1, scheme="lean").recover(fill=True)


@pytest.mark.parametrize("guess", [0, 3, 12, 1e4])
@pytest.mark.parametrize("cells", [2**28, 2**14], ids=["one call", "several"])
def test_a_guess_at_the_bar_never_changes_a_scan(guess, cells, monkeypatch):
    monkeypatch.setattr(cpu, "_SCAN_CELLS", cells)
    sketch = measured(np.random.default_rng(0).integers(-2, 3, 2**14), 50, rows=2000)
    arguments = *blocks_of(sketch.plan), sketch.measurements, 2.0**20, 400
    found = CpuNodes(host_backend()).heavy_buckets_near(*arguments, guess)
    assert np.array_equal(
        np.sort(found), np.sort(NumpyNodes(numpy_backend()).heavy_buckets(*arguments))
    )


def test_a_large_key_space_is_scanned_at_most_twice(monkeypatch):
    scans, heavier = [], CpuNodes._heavier
    monkeypatch.setattr(scan, "_CHEAP_SCANS", 0)
    monkeypatch.setattr(CpuNodes, "_heavier", lambda *a: scans.append(1) or heavier(*a))
    rng = np.random.default_rng(0)
    keys, values = rng.choice(2**20, 1500, replace=False), 1e6 ** rng.random(1500)
    result = sketch_of(
        dict(zip(keys.tolist(), values, strict=True)), 300, n=2**20, scheme="scan"
    ).recover()
    assert (
        set(result.keys.tolist()) == set(keys[np.argsort(-values)[:300]].tolist())
        and 1 <= len(scans) <= 2
    )
