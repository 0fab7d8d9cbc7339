"""Φ as an explicit matrix, as sparse products and as an operator."""

import numpy as np
import pylops
import pytest
import scipy.sparse.linalg
import scipy.stats

import gpu_sparse as gs
from gpu_sparse._core.matrix import blocks_of, explicit
from gpu_sparse._core.matrix.bits import regroup

from support import PLANS, host, same, sketch_of, sparse_signal


@pytest.mark.parametrize("name", PLANS)
def test_measurements_are_the_explicit_matrix_times_x(name):
    signal = sparse_signal(gs.plan(4, **PLANS[name]), 30)
    sketch = sketch_of(signal, 4, dtype="int64", **PLANS[name])
    matrix = sketch.matrix(list(signal))
    assert (matrix @ np.array(list(signal.values())) == sketch.measurements).all()
    if sketch.plan.scheme == "lean" and len(sketch.plan.stages) > 1:
        return  # a long key has more entries, and some of them may meet
    entries = sum(stage.d1 * stage.d2 * stage.lanes for stage in sketch.plan.stages)
    assert (abs(matrix).sum(axis=0) == entries).all() and matrix.has_canonical_format


@pytest.mark.parametrize(
    "name", ["expander-64", "compact-text", "scan", "paper", "lean-32", "lean-text"]
)
def test_sparse_products_give_the_fused_result(device, name, monkeypatch):
    monkeypatch.setattr(explicit, "_TILE_ENTRIES", 2**16)
    keys = list(sparse_signal(gs.plan(1, **PLANS[name]), 60)) * 2
    values = np.random.default_rng(0).integers(-(2**55), 2**55, len(keys))
    sketch = gs.Sketch(1, dtype="int64", device=device, **PLANS[name])
    sketch.update(keys, values, method="sparse")
    fused = gs.Sketch(1, dtype="int64", device="cpu", **PLANS[name])
    fused.update(keys, values)
    assert same(sketch, fused)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_sparse_products_of_a_dense_vector(device, dtype):
    x = np.random.default_rng(0).normal(size=500)
    sketch = gs.Sketch(5, 2**32, dtype=dtype, device=device)
    sketch.update_dense(x, 7, method="sparse")
    expected = sketch.matrix(np.arange(7, 507))
    expected = (expected.get() if device == "cuda" else expected) @ x
    assert np.allclose(host(sketch.measurements), expected, atol=30 * np.finfo(dtype).eps, rtol=0)


def test_the_operator_and_its_adjoint_take_vectors_and_batches(monkeypatch):
    monkeypatch.setattr(explicit, "_TILE_ENTRIES", 2**14)
    sketch, rng = gs.Sketch(5, 1000, scheme="compact", device="cpu"), np.random.default_rng(0)
    operator, matrix = sketch.operator(), sketch.matrix(np.arange(1000))
    x, y = rng.normal(size=(1000, 3)), rng.normal(size=(sketch.plan.rows, 3))
    assert np.allclose(operator @ x, matrix @ x) and np.allclose(
        operator @ x[:, 0], matrix @ x[:, 0]
    )
    assert np.allclose(operator.H @ y, matrix.T @ y)
    assert pylops.utils.dottest(pylops.aslinearoperator(operator))


def test_scipy_and_pylops_solvers_recover_through_the_operator():
    signal = {"a": 3.0, "b": -2.0, "c": 0.5}
    sketch = sketch_of(signal, keys="text", key_bytes=4, scheme="compact")
    operator, y = sketch.operator([*signal, *"defghij"]), sketch.measurements
    expected = [*signal.values(), *[0] * 7]
    assert np.allclose(scipy.sparse.linalg.lsqr(operator, y)[0], expected, atol=1e-5)
    found = pylops.optimization.sparsity.omp(pylops.aslinearoperator(operator), y, niter_outer=3)[0]
    assert np.allclose(found, expected, atol=1e-3)


def test_an_operator_on_all_of_a_huge_key_space_is_refused():
    with pytest.raises(ValueError, match="pass the keys"):
        gs.Sketch(1, device="cpu").operator()


@pytest.mark.parametrize("n", [1, 2, 1000, 2**17, 2**64, 2**65, 2**512])
def test_a_compact_node_is_its_key(n):
    plan = gs.plan(1, n, scheme="compact")
    keys = sparse_signal(plan, min(n, 300))
    limbs = np.array(
        [[k >> s & 2**64 - 1 for s in range(0, plan.key_bits, 64)] for k in keys], "u8"
    )
    (block,) = blocks_of(plan)
    buckets, fields = block.first_layer(limbs)[0], block.fields(limbs)
    for r in range(2):
        assert (block.join(np.full(len(limbs), r), buckets[:, r], fields[:, r]) == limbs).all()


@pytest.mark.parametrize("stride", [1, 2**20, 2**44])
def test_both_layers_spread_patterned_input_evenly(stride):
    (block,) = blocks_of(gs.plan(1, tuning=gs.Tuning(b1=2**20)))
    buckets, minus = block.first_layer(np.arange(2**17, dtype=np.uint64)[:, None] * stride)
    cells, masks = block.second_layer(
        0, np.arange(2**17, dtype=np.uint32) << stride.bit_length() // 4
    )
    pairs = cells[:, 0] % 20 * 20 + cells[:, 1] % 20
    for draws in (buckets[:, 0] >> 11, minus[:, 0].astype(int), cells[:, 3], masks[:, 5], pairs):
        assert scipy.stats.chisquare(np.bincount(draws)).pvalue > 1e-4


def test_regrouping_bits_matches_python_integers():
    rng = np.random.default_rng(0)
    for _ in range(200):
        old, new = (rng.integers(0, 65, rng.integers(1, 8)).tolist() for _ in range(2))
        fields = [int.from_bytes(rng.bytes(8)) % 2**width for width in old]
        number = sum(field << sum(old[:i]) for i, field in enumerate(fields))
        expected = [(number >> sum(new[:i])) % 2**width for i, width in enumerate(new)]
        assert regroup(np.array([fields], np.uint64), old, new).tolist() == [expected]
