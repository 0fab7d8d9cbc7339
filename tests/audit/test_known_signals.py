"""Signals that were built against `robust`, and the search that builds such signals."""

import csv
import gzip
import json
from pathlib import Path

import pytest

import gpu_sparse as gs
from gpu_sparse import audit
from gpu_sparse._core.backends import host_backend
from gpu_sparse._schemes import phi_of
from gpu_sparse._schemes.two_layer.decoding.widening import Widening
from gpu_sparse.audit import _signals
from gpu_sparse.audit._signals import search_for

from support import sketch_of

FOLDER = Path(__file__).parent / "signals"


@pytest.mark.parametrize(
    "case", json.loads((FOLDER / "signals.json").read_text()), ids=lambda case: case["file"]
)
def test_each_keeps_the_bound(case):
    with gzip.open(FOLDER / case["file"], "rt") as file:
        signal = {int(row["key"]): float(row["value"]) for row in csv.DictReader(file)}
    result = sketch_of(signal, **case["sketch"]).recover()
    assert audit.error_ratio(result, list(signal), list(signal.values())) <= 1 + result.plan.eps


def test_the_search_empties_a_decoder_that_does_not_widen(monkeypatch):
    plan = gs.plan(300, 2**32, scheme="robust")
    with monkeypatch.context() as narrow:
        narrow.setattr(Widening, "wider_readings", lambda self: iter(()))
        search = search_for(plan)(phi_of(plan, host_backend()), 0, 2**22, 0.25)
        (draft,) = _signals._swapping(search)
        signal = dict(zip(draft.limbs[:, 0].tolist(), draft.values.tolist(), strict=True))
        sketch = sketch_of(signal, 300, n=2**32, scheme="robust")
        assert len(signal) == 300 and len(sketch.recover()) == 0
    assert sketch.recover().to_dict() == signal
