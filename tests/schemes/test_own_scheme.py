"""A scheme is one class. This one is defined here, and the rest of the library serves it."""

import numpy as np
import pytest

import gpu_sparse as gs
from gpu_sparse import audit
from gpu_sparse._core.decode import Candidates
from gpu_sparse._core.decode.rounds import Rounds
from gpu_sparse._core.plan import Stage
from gpu_sparse._schemes import SCHEMES
from gpu_sparse._schemes.two_layer.scheme import TwoLayerScheme

from support import same, sketch_of


class CountMedian(TwoLayerScheme):
    """Nine hashed tables, decoded by estimating every key and keeping the largest."""

    name = "count-median"

    def stages(self, k, n, eps, tuning):
        return (
            Stage(kind="plain", b1=2**31, d1=9, b2=int(20 * k / eps), d2=1, lanes=1, sparsity=k),
        )

    def decode(self, decoder, k, shortcuts):
        class EveryKey(Rounds):
            def candidates(self, thorough):
                limbs = np.arange(2**self.block.key_bits, dtype=np.uint64)[:, None]
                top = np.argsort(-abs(self.x.estimate(limbs)))[: 2 * self.block.stage.sparsity]
                return Candidates(limbs[top], nodes=0)

        EveryKey(decoder, shortcuts).run(k)


@pytest.fixture
def arguments(monkeypatch):
    monkeypatch.setitem(SCHEMES, CountMedian.name, CountMedian())
    return {"k": 3, "n": 2**9, "scheme": CountMedian.name}


def test_it_measures_recovers_and_is_saved_on_every_backend(arguments, device):
    signal = {7: 5, 500: -2, 99: 1}
    sketch = sketch_of(signal, device=device, **arguments)
    result = sketch.recover()
    assert result.exact and result.to_dict() == signal and sketch.estimate(500) == -2
    back = gs.from_bytes(sketch.to_bytes(), "cpu")
    assert same(back, sketch)
    assert (back.matrix(list(signal)) @ np.array([5, -2, 1]) == back.measurements).all()


def test_it_is_audited_and_offered_by_the_command(arguments, run):
    report = audit.run(gs.plan(**arguments))
    assert report.ratios["sparse: ±1"] == 1 and report.ratios["step: height 2"] < 1.5
    assert "count-median" in run("plan -k 3 -n 2^9").out
