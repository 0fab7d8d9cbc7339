"""Whole recoveries, against the signals that were measured."""

import collections
import csv
import gzip
import random

import numpy as np
import pytest

import gpu_sparse as gs
from gpu_sparse._schemes.two_layer.decoding.outer import OuterDecoder
from gpu_sparse.audit import error_ratio

from support import PLANS, counts, sketch_of, sparse_signal, zipf_keys


def patterned(n, k, pattern, kind, seed):
    rng = random.Random(seed)
    stride = {"consecutive": 1, "strided": n >> 11}.get(pattern)
    start = rng.randrange(n // 2)
    keys = [start + stride * i if stride else rng.randrange(n) for i in range(k)]
    sizes = {
        "unit": lambda: 1,
        "gaussian": lambda: rng.gauss(),
        "spread": lambda: 1e9 ** rng.random(),
    }
    return {key: rng.choice([-1, 1]) * sizes[kind]() for key in keys}


@pytest.mark.parametrize("kind", ["unit", "gaussian", "spread"])
@pytest.mark.parametrize("pattern", ["random", "consecutive", "strided"])
@pytest.mark.parametrize(
    ("bits", "k"), [(32, 1), (32, 1000), (64, 10), (64, 1000), (128, 100), (512, 100)]
)
def test_sparse_signals_come_back_exactly(bits, k, pattern, kind):
    signal = patterned(2**bits, k, pattern, kind, seed=k)
    result = sketch_of(signal, k, n=2**bits, seed=bits).recover()
    assert result.exact and result.to_dict() == pytest.approx(signal, rel=1e-12)


@pytest.mark.parametrize("scheme", ["compact", "scan", "paper"])
@pytest.mark.parametrize("kind", ["unit", "gaussian", "spread"])
def test_the_other_schemes_are_exact_too(scheme, kind):
    k = 30 if scheme == "paper" else 1000
    signal = patterned(2**22, k, "consecutive", kind, seed=0)
    result = sketch_of(signal, k, n=2**22, scheme=scheme).recover()
    assert result.exact and result.to_dict() == pytest.approx(signal, rel=1e-12)


@pytest.mark.parametrize("scheme", ["expander", "compact", "scan", "paper", "lean", "robust"])
@pytest.mark.parametrize("n", [1, 2, 7, 300])
def test_tiny_key_spaces(scheme, n):
    signal = {0: 4, n - 1: -3}
    assert sketch_of(signal, 2, n=n, scheme=scheme).recover().to_dict() == signal


@pytest.mark.parametrize("size", [1e-300, 1e300])
def test_extreme_magnitudes(size):
    signal = patterned(2**64, 100, "random", "gaussian", 0)
    signal = {key: size * value for key, value in signal.items()}
    result = sketch_of(signal, 100).recover()
    assert result.exact and result.to_dict() == pytest.approx(signal, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("scheme", "most_rows"), [("expander", 2500), ("compact", 320), ("robust", 2500), ("lean", 160)]
)
def test_the_zipf_workload(scheme, most_rows):
    keys = zipf_keys(5_000_000)
    sketch = gs.Sketch(1000, 2**32, scheme=scheme)
    sketch.update(keys)
    result, (distinct, totals) = sketch.recover(), np.unique(keys, return_counts=True)
    assert sketch.plan.rows <= most_rows * 1000 and result.status == "approximate"
    assert np.isin(result.keys, distinct[np.argsort(-totals)[:1000]]).sum() >= 950
    assert error_ratio(result, distinct, totals) <= 1.05


def test_scan_on_a_dense_power_law():
    rng = np.random.default_rng(0)
    ranks = rng.permutation(2**24)
    x = rng.choice([-1, 1], len(ranks)) / (1.0 + ranks)
    sketch = gs.Sketch(1000, len(x), scheme="scan")
    sketch.update_dense(x)
    result = sketch.recover()
    assert sketch.plan.rows <= 150_000 and (ranks[result.keys] < 1000).sum() >= 950
    assert abs(result.to_dense() - x).sum() <= 1.05 * abs(x[ranks >= 1000]).sum()


@pytest.mark.parametrize("name", ["expander-32", "expander-64", "expander-ip", "expander-512"])
def test_the_list_decoder_recovers_a_signal_alone(name, monkeypatch):
    monkeypatch.delattr(OuterDecoder, "_solve_clean_clusters")
    signal = sparse_signal(gs.plan(200, **PLANS[name]), 200)
    result = sketch_of(signal, 200, **PLANS[name]).recover(shortcuts=False)
    assert result.exact and result.to_dict() == signal
    assert result.trace[0].list_decoded == result.trace[0].clusters > 150


def test_paper_runs_each_level_and_list_decodes_every_cluster():
    signal = {key: 1 / (1 + key) for key in range(300)}
    result = sketch_of(signal, 12, n=2**32, scheme="paper").recover()
    assert [stage.sparsity for stage in result.plan.stages] == [12, 12, 6, 6, 3, 3, 1, 1]
    assert len(result.trace) == 4 and result.trace[0].keys == 24
    assert all(level.list_decoded == level.clusters for level in result.trace)
    assert result.trace[0].clusters >= 24
    assert result.keys.tolist() == list(range(12))


def test_paper_with_every_size_set_by_hand():
    tuning = gs.Tuning(b1=2**11, d1=10, b2=200, d2=300, degree=5, m=3, h=4)
    signal = sparse_signal(gs.plan(8, 2**48), 8)
    result = sketch_of(signal, 8, n=2**48, scheme="paper", tuning=tuning).recover()
    assert all(getattr(result.plan.stages[0], name) == size for name, size in vars(tuning).items())
    assert result.exact and result.to_dict() == signal


def test_results_are_ordered_and_any_k_can_be_asked_for():
    sketch = sketch_of({9: 5, 3: -5, 7: 8, 1: 2, 4: 0}, 2)
    before = sketch.to_bytes()
    assert sketch.recover().keys.tolist() == [7, 3] and sketch.recover().threshold == 5
    assert sketch.recover(100).keys.tolist() == [7, 3, 9, 1] and sketch.recover(100).threshold == 0
    assert len(sketch.recover(0)) == 0 and sketch.to_bytes() == before


def read(path, key, weight):
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    return [row[key] for row in rows], [int(row[weight]) for row in rows]


def test_real_flows(data):
    sketch = gs.Sketch(20, keys="ip", dtype="int64")
    sketch.update(*read(data / "cesnet_flows.csv", "src_ip", "bytes"))
    expected = {"34.58.245.46": 15_542_535, "df01:38ef:ff01:dc:ffff:ffff:ffff:ff13": 5_044_697}
    assert sketch.recover(2).to_dict() == pytest.approx(expected, rel=1e-4)


def test_real_retail_top_twenty_from_the_smallest_sketch(data):
    keys, values = read(data / "online_retail.csv.gz", "stock_code", "quantity")
    sketch = gs.Sketch(20, keys="text", key_bytes=12)
    sketch.update(keys, values)
    expected = collections.Counter({key: abs(v) for key, v in counts(keys, values).items()})
    assert len(set(sketch.recover().keys) & dict(expected.most_common(20)).keys()) >= 19


def test_real_ngrams(data):
    scaled = []
    for name in ("1grams_english.csv", "1grams_english-fiction.csv"):
        words, frequencies = read(data / name, "ngram", "freq")
        sketch = gs.Sketch(100, keys="text")
        sketch.update(words, frequencies)
        scaled.append(sketch * (1 / sum(frequencies)))
        if len(scaled) == 1:
            assert sketch.recover(1).to_dict() == pytest.approx({"the": 13_616_383_631}, rel=1e-3)
    changes = (scaled[1] - scaled[0]).recover(3)
    assert changes.keys.tolist() == ["of", "the", "I"] and np.sign(changes.values).tolist() == [
        -1,
        -1,
        1,
    ]
