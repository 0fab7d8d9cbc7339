"""A quick part of the audit grid; benchmarks/evidence.py runs all of it."""

import csv
import math

import pytest

import gpu_sparse as gs
from gpu_sparse import audit

from support import sketch_of

SEARCH = 2**19
EFFORT = 1 / 32
#: These choose the heads as well as the tail, or imitate every lane. They can break `expander`.
STRONGEST = ("together", "lanes", "estimates", "second layer", "plant")


@pytest.mark.parametrize(
    ("scheme", "k", "bits", "eps"),
    [
        ("expander", 300, 32, 0.5),
        ("expander", 300, 64, 0.25),
        ("expander", 10, 20, 0.1),
        ("paper", 10, 32, 0.5),
        ("robust", 100, 20, 0.5),
    ],
)
@pytest.mark.slow
def test_the_bound_holds_except_for_the_strongest_signals_against_expander(scheme, k, bits, eps):
    plan = gs.plan(k, 2**bits, eps, scheme=scheme, seed=5)
    report = audit.run(plan, search=SEARCH, effort=EFFORT)
    broken = {name for name, ratio in report.ratios.items() if ratio > 1 + eps}
    spared = STRONGEST if scheme == "expander" else ()
    assert {name for name in broken if not name.startswith(spared)} == set(), report
    assert ("Failed" in repr(report)) == bool(broken)
    families = {name.partition(":")[0] for name in report.ratios}
    assert families >= {"sparse", "step", "power law", "correlated", "cancel", "corrupt", "collide"}
    assert families >= set(STRONGEST)


def test_an_undersized_plan_is_broken_and_the_signal_is_saved(tmp_path):
    arguments = {"n": 2**32, "tuning": gs.Tuning(b2=450)}
    report = audit.run(gs.plan(300, **arguments), search=SEARCH, effort=EFFORT)
    assert not report.passed and "Failed" in repr(report)
    report.worst.save(tmp_path / "worst.csv")
    with (tmp_path / "worst.csv").open() as file:
        signal = {int(row["key"]): float(row["value"]) for row in csv.DictReader(file)}
    result = sketch_of(signal, 300, **arguments).recover()
    assert audit.error_ratio(result, list(signal), list(signal.values())) == report.ratio > 1.5


def test_knowing_the_matrix_is_what_breaks_compact():
    ratios = audit.run(
        gs.plan(300, 2**32, scheme="compact"), search=2**21, effort=EFFORT / 4
    ).ratios
    assert max(r for name, r in ratios.items() if name.startswith(("step", "power", "flat"))) < 1.2
    assert max(r for name, r in ratios.items() if name.startswith("cancel")) > 1.4
    assert max(ratios.values()) > 1.5


@pytest.mark.parametrize(
    "arguments",
    [{"n": 3}, {"n": 50, "scheme": "scan"}, {"keys": "text", "key_bytes": 9, "dtype": "int64"}],
)
def test_signals_suit_any_plan(arguments):
    plan = gs.plan(5, **arguments)
    for signal in audit.signals(plan, search=2**12, effort=EFFORT):
        keys = signal.keys.tolist()
        assert len(set(keys)) == len(keys) == len(signal.values) and max(keys) < plan.n


def test_the_error_ratio_by_hand():
    result = sketch_of({1: 10, 2: 3}, 1).recover()
    assert audit.error_ratio(result, [1, 2, 3], [11, 3, -1]) == (1 + 3 + 1) / (3 + 1)
    assert audit.error_ratio(result, [1], [10]) == 1
    assert audit.error_ratio(result, [1], [9]) == math.inf
