"""What a result says of itself: intervals, threshold, status, and no invented keys."""

import numpy as np
import pytest

import gpu_sparse as gs

from support import sketch_of


def signal(name, rng):
    if name == "power law":
        return rng.choice([-1, 1], 5000) / np.arange(1, 5001)
    return np.concatenate([np.full(200, 60.0), rng.normal(size=5000)])  # more ties than are listed


@pytest.mark.parametrize("name", ["power law", "tied spikes"])
@pytest.mark.parametrize("scheme", ["expander", "compact", "scan", "lean"])
def test_intervals_cover_without_being_wide_and_the_threshold_holds(scheme, name):
    ratios = []
    for seed in range(15):
        x = signal(name, np.random.default_rng(seed))
        sketch = gs.Sketch(50, 2**18, scheme=scheme, seed=seed)
        sketch.update_dense(x)
        result = sketch.recover()
        ratios += (abs(result.values - x[result.keys]) / result.errors).tolist()
        assert np.delete(abs(x), result.keys).max() <= result.threshold
    assert np.mean(np.array(ratios) <= 1) >= 0.93
    assert np.quantile(ratios, 0.95) >= 1 / 3


@pytest.mark.parametrize("count", [80, 1000, 8000])
@pytest.mark.parametrize("scheme", ["expander", "compact", "paper", "lean"])
def test_an_overloaded_sketch_invents_no_key(scheme, count):
    for seed in range(4 if scheme == "paper" else 20):
        rng = np.random.default_rng(seed)
        keys = rng.choice(2**32, count, replace=False)
        sketch = gs.Sketch(4, 2**32, scheme=scheme, seed=seed)
        sketch.update(keys, rng.normal(size=count) if seed % 2 else 1)
        sketch.update(keys[0], 10_000)
        assert {int(keys[0])} <= set(sketch.recover(10**6).keys.tolist()) <= set(keys.tolist())


@pytest.mark.parametrize("scheme", ["expander", "compact", "scan", "paper", "lean"])
def test_a_flat_signal_is_unresolved_and_an_empty_one_is_exact(scheme):
    sketch = gs.Sketch(4, 2**20, scheme=scheme)
    empty = sketch.recover()
    assert (len(empty), empty.status, empty.threshold) == (0, "exact", 0)
    sketch.update_dense(np.ones(20_000))
    flat = sketch.recover()
    assert flat.status == "unresolved" and not flat.exact and flat.threshold >= 1
    assert "Unresolved" in repr(flat)


def test_error_grows_in_proportion_to_measurement_noise():
    clean = sketch_of(dict.fromkeys(range(100), 1.0), 100, n=2**32)
    noise = np.random.default_rng(0).normal(size=clean.plan.rows)
    for sigma in (0.001, 0.1, 0.3):
        result = clean.with_measurements(clean.measurements + sigma * noise).recover()
        assert sorted(result.keys.tolist()) == list(range(100)) and not result.exact
        # The median of 84 means of 8 lanes: a mean |error| of sigma / sqrt(672).
        assert abs(result.values - 1).mean() == pytest.approx(sigma / 672**0.5, rel=0.4)
    drowned = clean.with_measurements(clean.measurements + 5 * noise).recover()
    assert drowned.status == "unresolved" and len(drowned) == 0


@pytest.mark.parametrize("together", [True, False])
@pytest.mark.parametrize(("dtype", "huge"), [("float64", 1e18), ("float32", 1e9)])
def test_what_rounding_swallowed_is_not_called_exact(device, dtype, huge, together):
    sketch = sketch_of({1: 5.0}, dtype=dtype, device=device)
    for batch in [[3.0, huge, -huge]] if together else [[3.0], [huge], [-huge]]:
        sketch.update([2] * len(batch), batch)
    for version in (
        sketch,
        2 * sketch,
        sketch + sketch.empty_like(),
        gs.from_bytes(sketch.to_bytes()),
    ):
        result = version.recover()
        assert not result.exact and result.threshold >= 3


@pytest.mark.parametrize(("dtype", "count"), [("float64", 2**53 + 1), ("float32", 2**24 + 1)])
def test_a_count_that_the_dtype_cannot_hold_is_not_called_exact(dtype, count):
    for values in (count, [count], np.array([count])):
        sketch = gs.Sketch(1, dtype=dtype)
        sketch.update(7, values)
        result = sketch.recover()
        assert not result.exact and abs(int(result.values[0]) - count) <= result.errors[0]


def test_ordinary_rounding_leaves_no_ghosts_in_a_difference():
    values = np.random.default_rng(0).uniform(1, 2, 5000)
    first, second = gs.Sketch(10), gs.Sketch(10)
    first.update(np.arange(5000), values)
    second.update(np.arange(5000)[::-1], values[::-1])
    second.update(17, 0.25)
    result = (second - first).recover()
    assert result.exact and result.to_dict() == pytest.approx({17: 0.25})
