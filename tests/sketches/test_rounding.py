"""Exactness and intervals are promises: floats against exact rational arithmetic."""

import collections
import random
from fractions import Fraction

import numpy as np
import pytest

import gpu_sparse as gs

SCHEMES = {
    "expander": {"n": 2**32, "tuning": gs.Tuning(b1=2**10, b2=50)},
    "compact": {"n": 2**32, "tuning": gs.Tuning(b1=2**10, b2=100)},
    "scan": {"n": 64},
    "paper": {"n": 2**16, "eps": 1, "tuning": gs.Tuning(b1=256)},
    "robust": {"n": 2**32, "tuning": gs.Tuning(b1=2**10, d1=4, b2=50)},
    "lean": {"n": 2**32, "tuning": gs.Tuning(b2=256)},
}
each_scheme = pytest.mark.parametrize("scheme", SCHEMES)


def empty(scheme, **more):
    return gs.Sketch(4, **{"scheme": scheme, "device": "cpu"} | SCHEMES[scheme] | more)


def fed(scheme, *batches, method="fused", **more):
    sketch = empty(scheme, **more)
    for keys, values in batches:
        sketch.update(keys, values, method=method)
    return sketch


def small_between_huge(scheme, count, **more):
    batch = [1] * (count + 2) + [2], [1e12] + [300 / count] * count + [-1e12, 300.1]
    result = fed(scheme, batch, **more).recover()
    assert (
        result.keys.tolist() == [2, 1]
        and (abs(result.values - [300.1, 300]) <= result.errors).all()
    )


@each_scheme
def test_small_updates_between_two_huge_ones_are_not_lost(scheme):
    small_between_huge(scheme, 30_000)
    result = fed(scheme, ([7] * 30_000, 0.1)).recover()
    assert (
        result.exact
        and abs(Fraction(result.values[0]) - 30_000 * Fraction(0.1)) <= result.errors[0] < 1e-11
    )


@pytest.mark.parametrize("method", ["fused", "sparse"])
@pytest.mark.parametrize("scheme", ["compact", "lean"])
def test_every_backend_sums_repeats_that_way(scheme, method, device):
    small_between_huge(scheme, 6000, device=device, method=method)


@each_scheme
def test_what_cancels_is_not_listed(scheme):
    whole = fed(scheme, ([7] * 1000, 0.1), *[([7] * 100, -0.1)] * 10)
    keys, values = np.arange(3000) % 3, np.random.default_rng(0).uniform(1, 2, 3000)
    in_pieces = fed(scheme, *zip(np.split(keys, 30), np.split(values, 30), strict=True))
    for sketch in (whole, fed(scheme, (keys, values)) - in_pieces):
        result = sketch.recover()
        assert result.exact and len(result) == 0 and "no entry to list above" in repr(result)


@each_scheme
@pytest.mark.parametrize("huge", [1e6 + 0.5, 1e7, 1e8])
def test_a_small_change_beside_a_huge_float32_value_is_not_exactly_nothing(scheme, huge):
    first, second = (
        fed(scheme, ([1, 2], [huge, small]), dtype="float32") for small in (20.0, 21.0)
    )
    result = (second - first).recover()
    assert not result.exact and (
        result.to_dict() == {2: 1} or (huge > 2e6 and result.threshold > 1)
    )


def test_division():
    sketch = fed("lean", ([1, 2], [3, -10]))
    assert (sketch / 4).recover().to_dict() == {2: -2.5, 1: 0.75} and sketch.estimate(1) == 3
    sketch /= -3
    assert sketch.recover().exact and sketch.estimate(1) == -1
    for divisor, error in (
        (0, ZeroDivisionError),
        (1e-308, OverflowError),
        (np.nan, ValueError),
        ("2", TypeError),
    ):
        with pytest.raises(error):
            sketch /= divisor
    with pytest.raises(TypeError, match="cannot be divided"):
        empty("lean", dtype="int64") / 2
    assert sketch.estimate(1) == -1


def random_history(rng, scheme, dtype, depth=0):
    """A sketch after random steps, and its true entries."""
    sketch, truth = empty(scheme, dtype=dtype), collections.defaultdict(Fraction)
    spread = rng.choice([0, 1, 3, 8])
    values = [
        rng.choice([0.1, 1 / 3, 7, rng.random()]) * 10 ** rng.randint(0, spread) for _ in range(3)
    ]
    for _ in range(rng.randint(1, 6)):
        step = rng.random()
        if step < 0.6:
            count, times = rng.choice([(1, 1), (1, 40), (3, 1), (3, 20), (300, 1), (3000, 1)])
            keys = rng.choices(range(rng.randint(1, 4)), k=count)
            amounts = rng.choices([rng.choice([-1, 1]) * value for value in values], k=count)
            for _ in range(times):
                sketch.update(keys, amounts)
            for (key, amount), repeats in collections.Counter(
                zip(keys, amounts, strict=True)
            ).items():
                truth[key] += Fraction(amount) * repeats * times
        elif step < 0.75 and depth < 2:
            other, theirs = random_history(rng, scheme, dtype, depth + 1)
            if rng.random() < 0.3:  # nearly the same sketch, so that nearly all cancels
                other, theirs = (
                    sketch * 0.1 * 10,
                    {key: v * Fraction(0.1) * 10 for key, v in truth.items()},
                )
            sketch -= other
            for key, value in theirs.items():
                truth[key] -= value
        elif step < 0.9:
            factor, divide = rng.choice([3, 0.1, -1.7, 1e-9]), rng.random() < 0.5
            sketch = sketch / factor if divide else sketch * factor
            for key in truth:
                truth[key] *= Fraction(factor) ** (-1 if divide else 1)
        else:
            sketch = gs.from_bytes(sketch.to_bytes(), "cpu")
    return sketch, truth


@each_scheme
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_exact_results_hold_after_any_history(scheme, dtype):
    exact, trials = 0, 12 if scheme == "paper" else 40
    for seed in range(trials):
        sketch, truth = random_history(random.Random(f"{scheme} {seed}"), scheme, dtype)
        result = sketch.recover()
        if result.exact:
            exact += 1
            for (key, value), error in zip(result.to_dict().items(), result.errors, strict=True):
                assert abs(Fraction(value) - truth.pop(key, 0)) <= error < abs(value), seed
            assert max(map(abs, truth.values()), default=0) <= result.threshold, seed
    assert exact >= trials // 6
