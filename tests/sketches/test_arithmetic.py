"""Linearity, and counts at the limits of their type."""

import copy

import numpy as np
import pytest

import gpu_sparse as gs

from support import same, sketch_of

MOST = 2**63 - 1


def test_sketches_are_linear(device):
    a, b = (sketch_of(signal, device=device) for signal in ({1: 4, 2: 6}, {2: -6, 3: 1}))
    assert (a + b).recover().to_dict() == sum([a, b]).recover().to_dict() == {1: 4, 3: 1}
    assert (a - b).recover().to_dict() == {1: 4, 2: 12, 3: -1}
    assert same(0.5 * a, a * np.float32(0.5)) and same(np.float64(0.5) * a, sketch_of({1: 2, 2: 3}))
    assert (-a).recover().to_dict() == {1: -4, 2: -6}
    c = a.copy()
    c += c
    c -= b
    c *= 2
    assert c.recover().to_dict() == {1: 16, 2: 36, 3: -2} and a.recover().to_dict() == {1: 4, 2: 6}
    assert (a - a).recover().exact and len(a.empty_like().recover()) == 0


def test_copies_and_measurements_share_nothing():
    sketch = sketch_of({1: 1}, dtype="int64")
    y = sketch.measurements
    others = [copy.copy(sketch), copy.deepcopy(sketch), sketch.with_measurements(y)]
    y[:] = 0
    sketch.update(1, 5)
    assert [other.recover().to_dict() for other in others] == [{1: 1}] * 3
    assert sketch.recover().to_dict() == {1: 6}


def test_an_all_reduce_of_float_measurements_is_still_exact():
    rng = np.random.default_rng(0)
    parts = [dict(enumerate(rng.normal(size=100))) for _ in range(4)]
    sketches = [sketch_of(part, 100) for part in parts]
    result = sketches[0].with_measurements(sum(s.measurements for s in sketches)).recover()
    assert result.exact
    assert result.to_dict() == pytest.approx(
        {k: sum(part[k] for part in parts) for k in range(100)}
    )


@pytest.mark.parametrize(
    "change",
    [
        {"k": 11},
        {"n": 2**40},
        {"eps": 0.4},
        {"seed": 1},
        {"dtype": "int64"},
        {"scheme": "compact"},
        {"keys": "int64"},
    ],
)
def test_sketches_that_differ_name_the_parameter(change):
    sketch = sketch_of({1: 1})
    with pytest.raises(ValueError, match=f"differ in {next(iter(change))} "):
        sketch += gs.Sketch(**{"k": 10} | change)
    assert sketch.recover().to_dict() == {1: 1}


def test_adding_an_array_says_what_to_do_instead():
    sketch, array = gs.Sketch(1), np.ones(3)
    for attempt in (
        lambda: sketch + array,
        lambda: array + sketch,
        lambda: array - sketch,
        lambda: sketch + 1,
    ):
        with pytest.raises(TypeError, match="update_dense"):
            attempt()


def test_bad_factors_and_measurements():
    sketch = sketch_of({1: 1}, dtype="int64")
    for factor, error in [
        (0.5, ValueError),
        (np.nan, ValueError),
        ("2", TypeError),
        (sketch, TypeError),
    ]:
        with pytest.raises(error):
            sketch *= factor
    with pytest.raises(ValueError, match="measurements, got 3"):
        sketch.with_measurements(np.ones(3))
    with pytest.raises(ValueError, match="finite"):
        gs.Sketch(10).with_measurements(np.full(sketch.plan.rows, np.nan))
    assert (sketch * 2.0).recover().to_dict() == {1: 2}


@pytest.mark.parametrize("half", [2**31 + 1, 2**52 + 1, 2**62 - 1])
@pytest.mark.parametrize("scheme", ["expander", "paper"])
def test_large_counts_are_exact_however_they_are_reached(scheme, half):
    once = sketch_of({7: half}, 1, n=2**32, dtype="int64", scheme=scheme)
    twice = once.copy()
    twice.update(7, half)
    for sketch in (twice, once + once, 2 * once):
        assert sketch.recover().to_dict() == {7: 2 * half} and sketch.estimate(7) == 2 * half
        assert sketch.recover().exact


@pytest.mark.parametrize("sign", [1, -1])
def test_counts_past_int64_raise_and_change_nothing(device, sign):
    sketch = sketch_of({7: sign * MOST}, dtype="int64", device=device)
    one = sketch_of({7: sign}, dtype="int64", device=device)
    for attempt in (
        lambda: sketch.update(7, sign),
        lambda: sketch.update([7] * 4, sign * 2**62),  # exactly 2^64, which wraps to no change
        lambda: sketch.update([7], [sign], method="sparse"),
        lambda: sketch.__iadd__(one),
        lambda: sketch.__isub__(-sketch),
        lambda: sketch.__imul__(2),
    ):
        with pytest.raises(OverflowError, match="overflow int64"):
            attempt()
    assert sketch.recover().to_dict() == {7: sign * MOST}
    sketch.update([7, 7, 7], [sign * MOST, -sign * MOST, -sign * MOST])  # large, but the sum fits
    assert len(sketch.recover()) == 0


def test_single_updates_raise_at_the_one_that_overflows():
    sketch = sketch_of({7: MOST - 2**38}, dtype="int64")
    for _ in range(4):
        sketch.update(7, 2**36)
    with pytest.raises(OverflowError):
        sketch.update(7, 1)
    assert sketch.estimate(7) == MOST
