"""`proved`: each step of docs/proof.md against an independent answer, and then the product."""

import functools
import itertools
import math
from fractions import Fraction

import numpy as np
import pytest

import gpu_sparse as gs
from gpu_sparse import audit
from gpu_sparse._base import portable
from gpu_sparse._core.decode import Precision
from gpu_sparse._schemes.proved import theorem, union_bound
from gpu_sparse._schemes.proved.scheme import rounds

from support import sketch_of, sparse_signal


def pairs_of_sets(n, t):
    for size in range(2, n + 1):
        for u in itertools.combinations(range(n), size):
            yield from ((list(u), list(part)) for part in itertools.combinations(u, min(t, size)))


def lost(cells, u, part):
    """X(T, U) of each table, from the cell of every key along the last axis."""
    met = (cells[..., u, None] == cells[..., None, part]).any(axis=-1).sum(axis=-1)
    return met - 1 - (np.diff(np.sort(cells[..., part])) != 0).sum(axis=-1)


def least_theta(cells, t):
    """The least θ for which tables have P(t, θ), by listing every pair of sets."""
    tables, n = cells.shape[-2:]
    shares = (lost(cells, u, part).sum(axis=-1) / len(u) for u, part in pairs_of_sets(n, t))
    return functools.reduce(np.maximum, shares) / tables


@pytest.mark.parametrize("t", [1, 2])
def test_the_union_bound_is_above_the_exact_sum_for_permutations(t):
    """Every way to put 4 keys on 16 words, in 8 cells of 2 words."""
    cells = np.array(list(itertools.permutations(range(16), 4))) // 2
    one_table = [(len(u), np.bincount(lost(cells, u, p))) for u, p in pairs_of_sets(4, t)]
    for tables, theta in (30, Fraction(3, 8)), (150, Fraction(1, 4)):
        exact = 0
        for size, ways in one_table:
            sums = functools.reduce(np.convolve, [ways / len(cells)] * tables)
            exact += sums[math.floor(theta * tables * size) + 1 :].sum()
        assert 0 < exact <= union_bound.certified(4, t, tables, 8, theta) < 1


def test_the_union_bound_is_above_the_frequency_of_failure():
    n, t, tables, cells = 6, 2, 24, 16
    words = np.random.default_rng(0).random((1000, tables, 64)).argsort()[..., :n]
    thetas = least_theta(words // 4, t)
    grid = [Fraction(i, 48) for i in range(4, 24)]
    seen = [(thetas > theta).mean() for theta in grid]
    bounds = [union_bound.certified(n, t, tables, cells, theta) for theta in grid]
    assert all(frequency <= bound for frequency, bound in zip(seen, bounds, strict=True))
    assert seen[0] > 0.5 and bounds[-1] < 1e-3


def test_the_ranges_and_the_rounding_only_raise_the_sum():
    n, t, tables, cells, theta = 1000, 20, 150, 1024, Fraction(1, 8)
    plain = 0
    for u in range(2, n + 1):
        p, share = (min(u, t) * (min(u, t) - 1) / 2 + max(u - t, 0) * t) / u / cells, float(theta)
        divergence = share * math.log(share / p) + (1 - share) * math.log((1 - share) / (1 - p))
        sets = math.comb(n, u) * math.comb(u, min(t, u))
        plain += math.exp(math.log(sets) - tables * u * divergence)
    assert 0 < plain <= union_bound.certified(n, t, tables, cells, theta) < 1e-3


def test_portable_functions_match_numpy():
    x = np.geomspace(1e-200, 1e200, 999)
    assert np.allclose(portable.log(x), np.log(x), rtol=1e-14, atol=1e-15)
    assert np.allclose(portable.exp(np.log(x)), x, rtol=1e-12, atol=0)


def median_errors(h, shared, t):
    """With the worst signs, a key's error in a cell is the mass of the others there."""
    return np.sort(np.median(shared @ h, axis=0))[-t:].sum(axis=0)


def missed_mass(h, shared, t):
    return np.sort(h * ((shared @ h < h).sum(axis=0) < 2))[-t:].sum(axis=0)


@pytest.mark.parametrize(("measure", "bad"), [(median_errors, 3), (missed_mass, 4)])
def test_lemma_2_holds_for_the_signals_that_come_nearest_to_it(measure, bad):
    rng, (n, t, tables), nearest = np.random.default_rng(1), (5, 2, 5), 0
    for _ in range(60):
        cells = rng.integers(0, 12, (tables, n))
        cells[: rng.integers(2, 6), 1] = cells[:, 0] = 0
        theta = float(least_theta(cells, t))
        shared = (cells[:, :, None] == cells[:, None, :]) & ~np.eye(n, dtype=bool)
        signals = np.array(list(itertools.product((0.0, 1.0, 2.0), repeat=n)))[1:]
        worst = max(measure(h, shared, t) / h.sum() for h in signals)
        if bad > theta * tables:
            bound = theta * tables / (bad - theta * tables)
            assert worst <= bound + 1e-12
            assert theorem.loss(Fraction(theta), tables, bad) == pytest.approx(min(bound, 1))
            nearest = max(nearest, worst / bound)
    assert nearest >= 0.9


def test_its_size_and_its_theorem():
    plan = gs.plan(1000, 2**32, scheme="proved")
    proof = plan.proof()
    assert plan.rows <= 175_000 * 1000 and plan.stages[1].d2 % 2
    assert proof.holds and proof.failure < 1e-12 and proof.q < 1 / 3
    assert proof.q == pytest.approx(sum(claim.loss for claim in proof.claims))
    assert [claim.t for claim in proof.claims] == [1000, 2000, 1000]


def test_tuning_can_void_the_theorem_or_keep_it():
    finding = gs.plan(5, 2**32, scheme="proved").stages[0]

    def proof(**sizes):
        return gs.plan(5, 2**32, scheme="proved", tuning=gs.Tuning(**sizes)).proof()

    for void in proof(d2=finding.d2 * 9 // 10), proof(b2=finding.b2 // 2), proof(b2=2):
        assert not void.holds and str(void).startswith("Not proved")
    assert proof(d2=2 * finding.d2).holds


@pytest.mark.parametrize(("k", "bits"), [(5, 32), (30, 20)])
def test_every_round_on_the_audits_signals_obeys_lemma_3(k, bits):
    plan = gs.plan(k, 2**bits, scheme="proved")
    q, empty, names = plan.proof().q, gs.Sketch.from_plan(plan, "cpu"), []
    for signal in audit.signals(plan, search=2**12, effort=1 / 8):
        sketch, x = empty.empty_like(), dict(zip(signal.keys.tolist(), signal.values, strict=True))
        sketch.update(signal.keys, signal.values)
        sizes = np.sort(abs(signal.values))
        tail, error, rounding = sizes[:-k].sum(), sizes.sum(), 1e-12 * sizes.sum()
        for found in rounds(sketch._phi.decoder(sketch.measurements, Precision(whole=False)), k):
            ours = dict(zip(found.limbs[:, 0].tolist(), found.values, strict=True))
            before, error = error, sum(abs(x.get(i, 0) - ours.get(i, 0)) for i in x | ours)
            assert len(ours) <= k and error <= tail + q * before + rounding, signal.name
        assert error <= 1.5 * tail + rounding, signal.name
        names.append(signal.name)
    assert "sparse: swapped" in names


def test_the_audit_breaks_it_once_its_tables_are_cut():
    plan = gs.plan(30, 2**32, scheme="proved", tuning=gs.Tuning(d2=4, b2=40))
    assert audit.run(plan, search=2**14).ratio > 1.5 and not plan.proof().holds


@pytest.mark.parametrize("dtype", ["int64", "float64", "float32"])
@pytest.mark.parametrize(
    "keys", [{"n": 3}, {"keys": "ipv4"}, {"keys": ("ipv4", "uint16")}, {"keys": "int64"}], ids=str
)
def test_every_key_type_and_dtype_comes_back_from_a_file(keys, dtype):
    arguments = keys | {"scheme": "proved", "dtype": dtype, "eps": 1}
    signal = sparse_signal(gs.plan(2, **arguments), 2)
    result = gs.from_bytes(sketch_of(signal, 2, **arguments).to_bytes()).recover()
    assert result.exact and result.to_dict() == signal


def test_int64_is_exact_beyond_the_reach_of_floats():
    signal = {7: 2**59 + 1, 8: -(2**58) - 3, 9: 1}
    assert (
        sketch_of(signal, 3, n=2**20, scheme="proved", dtype="int64").recover().to_dict() == signal
    )


def test_what_it_cannot_do_is_refused():
    for keys in {"n": 2**65}, {"keys": "ip"}, {"keys": "text", "key_bytes": 20}:
        with pytest.raises(ValueError, match=r"up to 64 bits|at most 8|from 1 to 8"):
            gs.plan(5, scheme="proved", **keys)
    with pytest.raises(MemoryError, match="lower k"):
        gs.Sketch(300_000, scheme="proved")
    with pytest.raises(ValueError, match=r"too many rows|lower k"):
        gs.plan(2**28, scheme="proved")


def test_the_command_takes_it(run, tmp_path):
    (tmp_path / "in.csv").write_text("ip,n\n10.0.0.1,5\n10.0.0.2,-9\n10.0.0.1,1\n")
    flags = "--key ip --weight n --keys ipv4 --scheme proved --capacity 2"
    assert run("sketch in.csv -o s.gss", flags).code == 0
    assert run("top s.gss --format json").items == {"10.0.0.2": -9, "10.0.0.1": 6}
