import dataclasses
import math

import numpy as np
import pytest

import gpu_sparse as gs


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"k": 0}, ValueError, "k must be from 1"),
        ({"k": 2.0}, TypeError, "k must be an integer"),
        ({"k": True}, TypeError, "k must be an integer"),
        ({"k": 10**9}, ValueError, "too large for any memory"),
        ({"n": 0}, ValueError, "n must be from 1"),
        ({"n": 2**512 + 1}, ValueError, r"to 2\*\*512"),
        ({"n": 1e9}, TypeError, "n must be an integer"),
        ({"eps": 0}, ValueError, "eps must be from"),
        ({"eps": math.nan}, ValueError, "eps must be from"),
        ({"eps": "0.5"}, TypeError, "eps must be a number"),
        ({"keys": "str"}, ValueError, "keys must be one of"),
        ({"keys": "ip", "n": 2**32}, ValueError, "n applies to"),
        ({"key_bytes": 8}, ValueError, "key_bytes applies to"),
        ({"keys": "text", "key_bytes": 65}, ValueError, "at most 64"),
        ({"keys": "text", "key_bytes": 257, "scheme": "compact"}, ValueError, "from 1 to 256"),
        ({"scheme": "fast"}, ValueError, "scheme must be one of"),
        ({"scheme": "scan"}, ValueError, "scheme='compact'"),
        ({"seed": -1}, ValueError, "seed must be from 0"),
        ({"dtype": "int32"}, ValueError, "dtype must be one of"),
        ({"dtype": "nonsense"}, ValueError, "dtype must be one of"),
        ({"layout": 2}, ValueError, "layout must be"),
        ({"device": "tpu"}, ValueError, "device must be"),
        ({"tuning": {"b2": 5}}, TypeError, "Tuning"),
        ({"tuning": gs.Tuning(d1=7)}, ValueError, "d1 must be even"),
        ({"tuning": gs.Tuning(d2=8)}, ValueError, "d2 must be"),
        ({"tuning": gs.Tuning(degree=8)}, ValueError, "degree must be at most"),
        ({"tuning": gs.Tuning(m=3), "scheme": "compact"}, ValueError, "no m to tune"),
        (
            {"k": 10**6, "eps": 0.02, "n": 2**512, "tuning": gs.Tuning(b2=2**26), "device": "cpu"},
            ValueError,
            "of memory",
        ),
    ],
)
def test_impossible_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        gs.Sketch(**{"k": 10} | arguments)


def test_a_plan_is_frozen_and_allocates_nothing():
    plan = gs.plan(k=10**7, dtype=np.float32)
    assert plan.nbytes == 4 * plan.rows > 10**11
    with pytest.raises(dataclasses.FrozenInstanceError):
        plan.k = 1
    sketch = gs.Sketch(np.int64(7), seed=3)
    assert sketch.plan == gs.plan(7, seed=3) and len(sketch.measurements) == sketch.plan.rows
    assert gs.Sketch.from_plan(sketch.plan).plan == sketch.plan
    assert (
        f"{sketch.plan.rows:,}" in str(sketch.plan) and "first layer" in sketch.plan._repr_html_()
    )


def test_more_rows_than_keys_warns_at_the_call_and_keeps_the_scheme():
    with pytest.warns(UserWarning, match="scheme='compact' needs .* and scheme='scan'") as caught:
        sketch = gs.Sketch(10, 10_000)
    assert sketch.plan.scheme == "expander" and [w.filename for w in caught] == [__file__]


def test_sizes_follow_the_papers_shapes():
    (base,), (larger,), (finer,) = (
        gs.plan(k, 2**32, e).stages for k, e in [(1000, 0.2), (8000, 0.2), (1000, 0.05)]
    )
    assert larger.b2 == 8 * base.b2 and larger.d1 == base.d1 and base.b1 >= 32 * base.b2
    assert finer.d1 == 4 * base.d1 and finer.b2 / base.b2 == (1 + 20) / (1 + 5)
    assert gs.plan(1).stages[0].b2 == 640
