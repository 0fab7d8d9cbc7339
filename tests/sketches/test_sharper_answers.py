"""`gs.diff` of sketches, `estimate(errors=True)`, sparse vectors, and intervals on few cells."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import gpu_sparse as gs
from gpu_sparse import study
from gpu_sparse._cli import main

from support import same

K = 300


def lean(**arguments):
    return gs.Sketch(K, scheme="lean", **arguments)


def two_days(make, name=int):
    """Two draws from one law, and the true changes."""
    rng, sides, totals = np.random.default_rng(2), [], []
    for _ in range(2):
        keys = rng.zipf(1.1, 600_000) % 2**32
        counts = pd.Series(rng.integers(40, 1501, len(keys))).groupby(keys).sum().rename(name)
        sides.append(make())
        sides[-1].update(counts.index, counts.to_numpy())
        totals.append(counts)
    return sides, totals[1].sub(totals[0], fill_value=0)


def recall(keys, changes):
    return changes.abs().nlargest(K).index.isin(keys).mean()


@pytest.mark.parametrize(
    ("arguments", "name"), [({"n": 2**32}, int), ({"dtype": "int64"}, int), ({"keys": "text"}, str)]
)
def test_diff_weighs_the_keys_of_both_sides(arguments, name):
    (before, after), changes = two_days(lambda: lean(**arguments), name)
    saved = before.to_bytes(), after.to_bytes()
    found = gs.diff(before, after, k=K)
    assert recall(found.keys, changes) > recall((after - before).recover().keys, changes) + 0.3
    truth = changes[found.keys.tolist()].to_numpy()
    assert (abs(found.values - truth) <= found.errors).mean() >= 0.93
    assert changes.drop(found.keys.tolist()).abs().max() <= found.threshold
    assert (np.diff(abs(found.values)) <= 0).all()
    assert (before.to_bytes(), after.to_bytes()) == saved


def test_diff_of_top_ks_keeps_certain_bounds():
    (before, after), changes = two_days(lambda: gs.TopK(K, 2**32))
    found = gs.diff(before, after, k=K)
    truth = changes[found.keys.tolist()].to_numpy()
    assert ((found.lower <= truth) & (truth <= found.upper)).all()
    assert recall(found.keys, changes) > 0.8


def test_diff_lists_no_heavy_key_that_has_not_changed():
    rng = np.random.default_rng(3)
    before = lean(n=2**32)
    before.update(np.arange(900), 10**6)
    after = before.copy()
    after.update(rng.integers(1000, 2**32, 100_000), rng.normal(size=100_000))
    after.update([5, 2**31], [8, 500])
    assert gs.diff(before, after, k=K).keys.tolist() == [2**31, 5]


@pytest.mark.parametrize("scheme", ["lean", "compact", "robust", "scan", "proved"])
def test_diff_is_exact_on_an_unchanged_background(scheme):
    before = gs.Sketch(2, 2**12, scheme=scheme, dtype="int64")
    before.update(np.arange(300), 1000)
    after = before.copy()
    after.update([7, 4000], [-3, 2])
    found = gs.diff(before, after, k=2)
    assert found.exact
    assert found.to_dict() == {7: -3, 4000: 2}


def test_the_command_compares_saved_sketches_as_python_does(tmp_path, capsys):
    sides, _ = two_days(lambda: lean(keys="text"), str)
    for name, side in zip("ab", sides, strict=True):
        side.save(tmp_path / name)
    main(["diff", str(tmp_path / "a"), str(tmp_path / "b"), "-k", "200", "--format", "json"])
    listed = {item["key"]: item["value"] for item in json.loads(capsys.readouterr().out)["items"]}
    assert listed == gs.diff(*sides, k=200).to_dict()


def test_diff_names_what_does_not_go_with_sketches():
    with pytest.raises(TypeError, match="got Sketch and TopK"):
        gs.diff(lean(), gs.TopK())
    with pytest.raises(TypeError, match="only k="):
        gs.diff(lean(), lean(), 20)
    with pytest.raises(ValueError, match="differ in seed"):
        gs.diff(lean(), lean(seed=1))


@pytest.mark.parametrize("make", [lambda: lean(n=2**32), lambda: gs.TopK(K, 2**32)])
def test_estimates_with_errors_cover_heavy_light_and_absent_keys(make):
    rng = np.random.default_rng(4)
    truth = pd.Series(rng.zipf(1.1, 500_000) % 2**31).value_counts()
    sketch = make()
    sketch.update(truth.index, truth.to_numpy())
    for keys in truth.index[:500], truth.index[-3000:], 2**31 + np.arange(3000):
        values, errors = sketch.estimate(keys, errors=True)
        expected = truth.reindex(keys, fill_value=0).to_numpy()
        assert (abs(values - expected) <= errors).mean() >= 0.95
        assert errors.max() < truth.iloc[500]
    value, error = sketch.estimate(1, errors=True)
    assert abs(value - truth[1]) <= 2 * error


@pytest.mark.skipif("GPU_SPARSE_DATA" not in os.environ, reason="needs the public data")
def test_estimates_with_errors_are_exact_where_recovery_is():
    flows = pd.read_csv(Path(os.environ["GPU_SPARSE_DATA"], "cesnet_flows.csv"))
    truth = flows.groupby("src_ip").bytes.sum()
    sketch = gs.Sketch(1000, keys="ip", scheme="lean")
    sketch.update(flows.src_ip, flows.bytes)
    values, errors = sketch.estimate(truth.index, errors=True)
    assert values.tolist() == truth.tolist()
    assert not errors.any()


@pytest.mark.parametrize("tail", [0, 1e-9])
def test_keys_that_share_most_cells_get_intervals_that_cover(tail):
    rng = np.random.default_rng(4)
    x = np.zeros(4096)
    keys = rng.choice(4096, 40, replace=False)
    x[keys] = rng.normal(size=40)
    x += tail * rng.normal(size=4096)
    sketch = gs.Sketch(k=40, n=4096, scheme="scan", rows=500, seed=4)
    sketch.update_dense(x)
    found = sketch.recover()
    value, error = found.to_dict()[1757], found.errors[found.keys == 1757].item()
    assert 0.5 < abs(value - x[1757]) <= error
    assert abs(np.delete(x, found.keys)).max() <= found.threshold
    assert np.median(found.errors) < 1e-6
    value, error = sketch.estimate(1757, errors=True)
    assert abs(value - x[1757]) <= error


def test_estimates_that_have_not_converged_get_intervals_that_cover():
    values = 0.98 ** np.arange(3000)
    sketch = gs.Sketch(1000, 2**32, scheme="lean", tuning=gs.Tuning(b2=256))
    sketch.update(np.arange(3000), values)
    found = sketch.recover()
    assert not found.exact
    assert (abs(found.values - values[found.keys]) <= found.errors).mean() >= 0.95


def test_a_proof_says_what_floats_need():
    said = {
        dtype: str(gs.plan(1, 2**8, scheme="proved", dtype=dtype).proof())
        for dtype in ("int64", "float64", "float32")
    }
    assert "cancelled or not" not in said["int64"]
    assert "less than 2^51" in said["float64"]
    assert "less than 2^24" in said["float32"]


PLACES, AMOUNTS = np.array([3, 70, 3, 99]), np.array([1.5, -2, 4, 8])
VECTOR = scipy.sparse.coo_array((AMOUNTS, (PLACES,)), shape=(100,))
ROW = scipy.sparse.coo_matrix((AMOUNTS, (0 * PLACES, PLACES)), shape=(1, 100))


@pytest.mark.parametrize("x", [VECTOR, ROW, ROW.tocsr(), ROW.T.tocsc(), ROW.todok(), ROW.tolil()])
def test_a_sparse_vector_is_its_entries(x):
    expected, updated, dense, top = lean(n=100), lean(n=100), lean(n=100), gs.TopK(n=100)
    expected.update(PLACES, AMOUNTS)
    updated.update(x)
    dense.update_dense(x)
    top.update(x)
    assert same(updated, expected)
    assert same(dense, expected)
    assert top.recover().to_dict() == {3: 5.5, 70: -2, 99: 8}


def test_a_sparse_vector_is_never_made_dense():
    sketch = lean(n=2**40)
    sketch.update([5, 2**40 - 1], [2, -3])
    x = sketch.recover().to_sparse()
    operator = sketch.operator()
    for y in operator @ x, operator.matvec(x), (operator @ x.reshape(-1, 1))[:, 0]:
        assert np.array_equal(y, sketch.measurements)
    sketch.update(-x)
    assert not sketch.measurements.any()
    wide = lean(n=2**100)
    wide.update_dense(x, offset=2**90)
    assert wide.recover().to_dict() == {2**90 + 5: 2, 2**90 + 2**40 - 1: -3}


def test_a_sparse_matrix_goes_in_c_order_and_through_an_operator_on_chosen_keys():
    matrix = scipy.sparse.csr_array(np.array([[0, 2.0], [0, 0], [-1, 5]]))
    sketch = lean(n=100)
    sketch.update_dense(matrix, 10)
    assert sketch.recover().to_dict() == {11: 2, 14: -1, 15: 5}
    operator = lean(keys="text").operator(["a", "a much longer key", ""])
    assert np.array_equal(operator @ matrix, operator @ matrix.toarray())


def test_a_bad_sparse_vector_is_refused_whole():
    sketch = lean(n=100)
    with pytest.raises(TypeError, match="holds its own values"):
        sketch.update(VECTOR, 2)
    with pytest.raises(ValueError, match="one row or column"):
        sketch.update(VECTOR.reshape(10, 10))
    with pytest.raises(ValueError, match="out of range"):
        sketch.update_dense(VECTOR, 1)
    with pytest.raises(ValueError, match="finite"):
        sketch.update(scipy.sparse.coo_array(np.array([1, 0, np.inf])))
    with pytest.raises(TypeError, match="needs keys='index'"):
        lean(keys="text").update(VECTOR)
    with pytest.raises(ValueError, match="has 3 columns"):
        sketch.operator([1, 2, 3]) @ VECTOR
    assert not sketch.measurements.any()


@pytest.mark.parametrize("scheme", ["lean", "robust"])
def test_study_shows_a_keys_cells_and_each_steps_residual(scheme):
    k = 500 if scheme == "lean" else 20
    sketch = gs.Sketch(k, 2**32, scheme=scheme, tuning=gs.Tuning(b2=256), dtype="int64")
    stage = sketch.plan.stages[0]
    column = np.zeros((stage.d1 * stage.d2, stage.b2, stage.lanes))
    for cell in study.cells(sketch.plan, 77):
        column[cell.table, cell.cell] = cell.signs
    assert np.array_equal(column.ravel(), sketch.matrix([77]).toarray().ravel())

    sketch.update(np.arange(5000), 10**5 // np.arange(1, 5001))
    steps = study.steps(sketch)
    assert (steps[0].kind, steps[0].found) == ("start", {})
    assert len(steps) == 1 + len(sketch.recover().trace) > 1
    assert ("soft decoding" in [step.kind for step in steps]) == (scheme == "lean")
    for step in steps[1], steps[-1]:
        left = sketch.copy()
        left.update(list(step.found), [-value for value in step.found.values()])
        assert np.array_equal(step.residual.ravel(), left.measurements)
