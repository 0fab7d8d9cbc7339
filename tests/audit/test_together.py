"""Heads and tail chosen together, and what the decoder makes of them."""

import csv
import gzip
from pathlib import Path

import numpy as np
import pytest

import gpu_sparse as gs
from gpu_sparse import audit
from gpu_sparse._base import extension
from gpu_sparse._core.backends import host_backend
from gpu_sparse._schemes import phi_of
from gpu_sparse._schemes.two_layer.decoding.rounds import NodeRounds
from gpu_sparse.audit._two_layer.signals import NodeSearch
from gpu_sparse.audit._two_layer.together import Cancellation
from gpu_sparse.audit._two_layer.tries import Wanted

from support import sketch_of


@pytest.fixture
def sums_alone(monkeypatch):
    """A decoder that ranks buckets by their sums and no more."""
    return lambda: monkeypatch.setattr(
        NodeRounds, "hidden_candidates", lambda self: self.candidates(True)
    )


def ratio(sketch, signal):
    result = sketch.recover()
    missed = max((abs(v) for key, v in signal.items() if key not in result.to_dict()), default=0)
    assert result.threshold >= missed
    return audit.error_ratio(result, list(signal), list(signal.values())), result.status


def test_the_hard_signal_is_recovered_by_all_lanes_and_not_by_sums(sums_alone):
    with gzip.open(Path(__file__).with_name("hard_signal_k1000.csv.gz"), "rt") as file:
        signal = {int(row["key"]): float(row["value"]) for row in csv.DictReader(file)}
    sketch = sketch_of(signal, 1000)
    assert ratio(sketch, signal)[0] <= 1.5
    sums_alone()
    worst, status = ratio(sketch, signal)
    assert worst > 1.5 and status == "unresolved"


def test_the_audit_builds_such_a_signal_from_a_plan_alone(sums_alone):
    builder = Cancellation(
        NodeSearch(phi_of(gs.plan(200, seed=7), host_backend()), 0, 2**22, 1.0), pieces=4
    )
    builder.choose_heads(2**25)
    builder.choose_tail(2**27, 1500)
    limbs, values = builder.signal(1.0)
    signal = dict(zip(limbs[:, 0].tolist(), values.tolist(), strict=True))
    sketch = sketch_of(signal, 200, seed=7)
    assert ratio(sketch, signal)[0] <= 1.5
    sums_alone()
    assert ratio(sketch, signal)[0] > 1.5


@pytest.mark.parametrize(
    ("arguments", "least"),
    [
        ({}, 2),
        ({"n": 2**200}, 2),
        ({"n": 2**48, "scheme": "robust"}, 2),
        ({"n": 10**9, "scheme": "compact"}, 1),
        ({"n": 2**128, "scheme": "robust"}, 1),
    ],
    ids=str,
)
@pytest.mark.parametrize("native", [True, False])
def test_tries_find_keys_in_wanted_buckets(arguments, least, native, monkeypatch):
    search = NodeSearch(phi_of(gs.plan(100, **arguments), host_backend()), 0, 2**10, 1.0)
    if not native:
        monkeypatch.setattr(extension, "native", None)
    wanted, (buckets, minus) = Wanted(search), search.block.first_layer(search.heads)
    wanted.worth[wanted.places(buckets)] = np.where(minus, -1, 1)
    wanted.remember(buckets)
    found = wanted.best(2**16 if native else 2**24, 5)
    theirs = search.block.first_layer(found)[0]
    assert len(found) == 5 and (search.plan.n > 2**64 or int(found.max()) < search.plan.n)
    hits = (theirs[:, None] == buckets).any(axis=1).sum(axis=1)
    assert hits.min() >= (least if native else 1)


def test_effort_is_checked():
    with pytest.raises(ValueError, match="effort must be from"):
        audit.run(gs.plan(1), effort=0)
