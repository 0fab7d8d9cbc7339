"""What a plan says is proved."""

import dataclasses
import itertools
import math

import pytest

import gpu_sparse as gs
from gpu_sparse._plan import theory


def test_the_papers_conditions_are_reported():
    usual = gs.plan(30, 2**32, 0.25, scheme="paper").conditions()
    assert usual == {"a": True, "b": True, "c": False, "d": False, "n": True, "eps": True}
    assert not gs.plan(2000, 2**20, scheme="paper").conditions()["n"]
    assert not gs.plan(2, 2**64, scheme="paper").conditions()["eps"]
    assert gs.plan(4, 2**32, scheme="paper", tuning=gs.Tuning(d1=64, degree=8, m=8)).conditions()[
        "d"
    ]
    with pytest.raises(ValueError, match="no expander"):
        gs.plan(4, scheme="compact").conditions()


def test_proved_expansion_improves_with_size_and_may_be_none():
    usual, larger = (gs.plan(100, 2**32, eps).proved_expansion() for eps in (0.5, 0.05))
    assert usual.set_size == 400 and usual.failure <= 0.01 and larger.loss < usual.loss < 1
    assert gs.plan(100, 2**64, scheme="compact").proved_expansion() is None


def test_the_union_bound_is_above_the_exact_probability_for_pairs():
    stage = dataclasses.replace(gs.plan(1).stages[0], b1=50, d1=3, b2=20, d2=4)
    inner = [math.comb(4, i) * 0.05**i * 0.95 ** (4 - i) * 0.98 + 0.02 * (i == 4) for i in range(5)]
    lost = {c: math.prod(inner[i] for i in c) for c in itertools.product(range(5), repeat=3)}
    for loss in (0.25, 0.4):
        exact = math.comb(10, 2) * sum(p for c, p in lost.items() if sum(c) >= loss * 2 * 12)
        assert exact <= math.exp(theory._log_union_bound(stage, 10, 2, loss)) <= 1e5 * exact
