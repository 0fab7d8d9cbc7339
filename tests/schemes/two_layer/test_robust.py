"""`robust` at the planner's own sizes, on both of its paths."""

import numpy as np
import pytest

import gpu_sparse as gs
from gpu_sparse import audit

from support import sketch_of, sparse_signal

KEYS = [
    ({"n": 1000}, False),
    ({"n": 2**40}, False),
    ({"keys": "int64"}, False),
    ({"keys": "bytes", "key_bytes": 8}, False),
    ({"keys": "ip"}, True),
    ({"keys": "text"}, True),
]


@pytest.mark.parametrize("dtype", ["int64", "float64", "float32"])
@pytest.mark.parametrize(("arguments", "linked"), KEYS, ids=str)
def test_every_key_type_and_dtype_comes_back_from_a_file(arguments, linked, dtype):
    arguments = arguments | {"scheme": "robust", "dtype": dtype, "eps": 1}
    signal = sparse_signal(gs.plan(20, **arguments), 20)
    sketch = gs.from_bytes(sketch_of(signal, 20, **arguments).to_bytes())
    result = sketch.recover()
    assert result.exact and result.to_dict() == signal
    assert bool(sketch.plan.stages[0].degree) == bool(result.trace[0].clusters) == linked


@pytest.mark.parametrize(("bits", "most"), [(32, 2500), (64, 12_000)])
def test_its_size(bits, most):
    assert gs.plan(1000, 2**bits, scheme="robust").rows <= 1000 * most


def test_repetitions_grow_as_the_paper_requires():
    def d1(bits, bucket_bits):
        tuning = gs.Tuning(b1=2**bucket_bits)
        return gs.plan(100, 2**bits, scheme="robust", tuning=tuning).stages[0].d1

    assert 2 < d1(64, 20) / d1(32, 20) < 2.6 and d1(64, 14) > 2 * d1(64, 26)
    with pytest.raises(ValueError, match="no number of repetitions"):
        d1(64, 8)


def test_the_list_decoder_alone_recovers_wide_keys():
    signal = sparse_signal(gs.plan(5, 2**256), 5)
    result = sketch_of(signal, 5, n=2**256, eps=1, scheme="robust").recover(shortcuts=False)
    assert result.exact and result.to_dict() == signal and result.trace[0].list_decoded >= 5


def test_keys_hidden_from_all_but_one_repetition_are_found():
    """The first rounds read other repetitions, and the residual must call for the rest."""
    signal = sparse_signal(gs.plan(10, 2**32), 10)
    sketch = sketch_of(signal, n=2**32, scheme="robust")
    (stage,) = sketch.plan.stages
    y = sketch.measurements.reshape(stage.d1, -1, 8)
    y[:-1, :, 0] = 0
    result = sketch.with_measurements(y.ravel()).recover()
    assert set(result.keys.tolist()) == set(signal) and result.trace[0].candidates == 0


def test_reading_a_few_repetitions_first_loses_nothing_against_the_audit():
    plan = gs.plan(20, 2**32, scheme="robust", tuning=gs.Tuning(b1=2**14, b2=64))
    for signal in audit.signals(plan, search=2**13, effort=1 / 8):
        sketch = gs.Sketch.from_plan(plan)
        sketch.update(signal.keys, signal.values)
        quick, full = (
            audit.error_ratio(sketch.recover(shortcuts=choice), signal.keys, signal.values)
            for choice in (True, False)
        )
        assert quick <= min(1.5, full + 0.05), signal.name


def test_an_overloaded_sketch_invents_no_key():
    for seed in range(6):
        keys = np.random.default_rng(seed).choice(2**32, 500 << seed, replace=False)
        sketch = gs.Sketch(4, 2**32, scheme="robust", seed=seed)
        sketch.update(keys)
        sketch.update(keys[:4], 1000)
        result = sketch.recover(10**6)
        assert set(keys[:4].tolist()) <= set(result.keys.tolist()) <= set(keys.tolist())
    assert not result.exact
