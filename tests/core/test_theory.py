"""What a plan says is proved."""

import dataclasses
import functools
import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from scipy.special import rel_entr

import gpu_sparse as gs
from gpu_sparse._core.matrix import blocks_of
from gpu_sparse._core.plan import first_layer, theory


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
        assert exact <= math.exp(theory._log_union_bound(stage, 10, 2, loss, slices=16))


def lost_buckets(size, b1, d1):
    """The exact distribution of the buckets that a set loses, over all hash functions."""
    hashes = np.array(list(itertools.product(range(b1), repeat=size)))
    lost = (np.diff(np.sort(hashes), axis=1) == 0).sum(axis=1)
    return functools.reduce(np.convolve, [np.bincount(lost) / len(hashes)] * d1)


@pytest.mark.parametrize("d1", [12, 30, 60])
def test_the_first_layers_bound_is_above_the_exact_sum_over_sets(d1):
    n, loss = 12, Fraction(1, 3)
    exact = sum(
        math.comb(n, s) * lost_buckets(s, 16, d1)[math.ceil(loss * d1 * s) :].sum()
        for s in (2, 3, 4)
    )
    assert 0 < exact <= first_layer.failure(n, 4, 16, d1, loss) < 1


def test_the_first_layers_bound_is_its_formula():
    n, b1, d1, loss = 2**32, 2**16, 30, 0.2
    sizes = np.arange(2, 301)
    rates = rel_entr(loss, (sizes - 1) / (2 * b1)) + rel_entr(1 - loss, 1 - (sizes - 1) / (2 * b1))
    total = sum(
        math.exp(math.log(math.comb(n, s)) - s * d1 * r)
        for s, r in zip(sizes.tolist(), rates, strict=True)
    )
    assert total <= first_layer.failure(n, 300, b1, d1, Fraction(1, 5)) <= total**0.7 < 1e-6


def test_with_every_set_listed_the_real_hash_fails_as_seldom_as_the_bound_says():
    n, b1, d1, loss = 12, 32, 12, Fraction(1, 4)
    sets = [np.array(list(itertools.combinations(range(n), s))) for s in (2, 3, 4)]

    def failures(d1):
        for seed in range(150):
            tuning = gs.Tuning(b1=b1, d1=d1)
            (block,) = blocks_of(gs.plan(1, n, scheme="robust", seed=seed, tuning=tuning))
            buckets = block.first_layer(np.arange(n, dtype=np.uint64)[:, None])[0]
            lost = [(np.diff(np.sort(buckets[s], axis=1), axis=1) == 0).mean(axis=2) for s in sets]
            yield any(part.sum(axis=1).max() >= loss * (part.shape[1] + 1) for part in lost)

    assert np.mean(list(failures(d1))) <= first_layer.failure(n, 4, b1, d1, loss) < 0.1
    assert np.mean(list(failures(3))) > 0.2


@pytest.mark.parametrize(("bits", "eps"), [(32, 0.5), (64, 0.25), (256, 0.5)])
def test_robust_has_just_enough_repetitions_for_what_it_reports(bits, eps):
    plan = gs.plan(1000, 2**bits, eps, scheme="robust")
    proof, (stage,) = plan.proof(), plan.stages
    wanted = 0.6 * eps / (1 + eps) * (0.75 if stage.degree else 1)
    assert proof.keys == 2 ** min(bits, 64) and proof.first_layer.set_size > 1000 * (1 + 1 / eps)
    assert proof.first_layer.loss <= wanted + 0.001 and proof.first_layer.failure <= 1e-12
    assert proof.both_layers.set_size == 1000 and proof.both_layers.loss < 0.5
    fewer = gs.Tuning(b1=stage.b1, d1=stage.d1 - 2)
    assert (
        gs.plan(1000, 2**bits, eps, scheme="robust", tuning=fewer).proof().first_layer.loss > wanted
    )


def test_next_to_nothing_is_proved_of_the_default():
    proof = gs.plan(1000).proof()
    assert proof.first_layer is None and proof.both_layers.loss > 0.9 and "nothing" in str(proof)
