"""`lean`: its keys, its staging tables, and what it says of keys that it cannot spell out."""

import random

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import gpu_sparse as gs
from gpu_sparse import audit
from gpu_sparse._base import extension
from gpu_sparse._schemes.lean.code import GENERATORS, word_code

from support import FLOW, counts, same, sketch_of, sparse_signal


def lean(k=10, **arguments):
    return gs.Sketch(k, **{"scheme": "lean", "device": "cpu"} | arguments)


@pytest.mark.parametrize(
    ("arguments", "most"),
    [({"n": 2**32}, 160), ({}, 400), ({"keys": "text", "key_bytes": 16}, 900)],
)
def test_its_sizes(arguments, most):
    assert gs.plan(1000, scheme="lean", **arguments).rows <= 1000 * most


@pytest.mark.parametrize(("length", "checks"), GENERATORS)
def test_the_code_gives_a_message_back_under_either_sign(length, checks):
    code, rng = word_code(length, checks), np.random.default_rng(0)
    messages = rng.integers(0, 2 ** (length - checks), 200, np.uint64)
    generator = sum(1 << tap for tap in code.taps)
    for message, word in zip(messages.tolist(), code.encode(messages).tolist(), strict=True):
        for bit in range(length):
            word ^= (message >> bit & 1) * generator << bit
        assert word == 0
    lanes = 1.0 - 2.0 * (code.encode(messages)[:, None] >> np.arange(length, dtype=np.uint64) & 1)
    lanes *= rng.choice([-1, 1], (200, 1))
    wrong = rng.integers(0, length, (200, 1))
    np.put_along_axis(lanes, wrong, -np.take_along_axis(lanes, wrong, 1), 1)
    found, _, decoded = code.decode(lanes < 0, wrong)
    assert decoded.all() and (found == messages).all()


@pytest.mark.parametrize("kind", ["unit", "gaussian", "spread"])
@pytest.mark.parametrize("keys", ["32", "64", "wide", "prefix"])
@pytest.mark.parametrize("k", [1, 10, 1000])
def test_sparse_signals_come_back_exactly(k, keys, kind):
    rng = random.Random(k)
    arguments, names = {
        "32": ({"n": 2**32}, [i << 20 for i in range(k)]),
        "64": ({}, range(2**63, 2**63 + k)),
        "wide": ({"n": 2**100}, [rng.randrange(2**100) for _ in range(k)]),
        "prefix": ({"keys": "text"}, [f"/a/long/and/shared/prefix/{i}" for i in range(k)]),
    }[keys]
    size = {"unit": lambda: 1, "gaussian": rng.gauss, "spread": lambda: 1e9 ** rng.random()}[kind]
    signal = {key: rng.choice([-1, 1]) * size() for key in names}
    result = sketch_of(signal, k, scheme="lean", **arguments).recover()
    # A key has only three cells, so it cannot always escape the rounding of a far larger one.
    slack = 1e-15 * max(map(abs, signal.values()))
    assert result.exact and result.to_dict() == pytest.approx(signal, rel=0, abs=slack)


@pytest.mark.parametrize("keys", ["index", "text"])
def test_three_k_equal_entries_come_back_exactly(keys):
    names = list(range(3000)) if keys == "index" else [f"{i:x>{9 + i % 15}}" for i in range(3000)]
    arguments = {"n": 2**32} if keys == "index" else {"keys": keys, "key_bytes": 16}
    result = sketch_of(dict.fromkeys(names, 1), 1000, scheme="lean", **arguments).recover(3000)
    assert result.exact and result.to_dict() == dict.fromkeys(names, 1)


@pytest.mark.parametrize("size", [1e-300, 1e300, 2**55 + 1])
def test_extreme_magnitudes(size):
    signal = {f"key {i}": size * (i + 1) for i in range(5)}
    dtype = "int64" if isinstance(size, int) else "float64"
    result = sketch_of(signal, scheme="lean", keys="text", dtype=dtype).recover()
    assert result.exact and result.to_dict() == pytest.approx(
        signal, rel=1e-12 * (dtype != "int64"), abs=0
    )


@pytest.mark.parametrize("native", [True, False])
def test_keys_of_every_length_come_back_whole(native, monkeypatch):
    keys = [b"", b"\0", b"\0" * 8, b"\0" * 9, b"\xff" * 24, random.Random(0).randbytes(16_383)]
    signal = dict(zip(keys, range(1, 7), strict=True))
    expected = sketch_of(signal, scheme="lean", keys="bytes", key_bytes=4)
    if not native:
        monkeypatch.setattr(extension, "native", None)
    sketch = sketch_of(signal, scheme="lean", keys="bytes", key_bytes=4, device="numpy")
    assert same(sketch, expected) and sketch.recover().exact
    assert sketch.recover().to_dict() == signal and sketch.estimate(keys[-1]) == 6
    with pytest.raises(ValueError, match=r"16384 bytes where the limit is 16383 \(at position 1"):
        sketch.update([b"a", bytes(16_384)])
    assert same(sketch, expected)


@pytest.mark.parametrize(
    "wrap",
    [
        np.array,
        lambda keys: np.array(keys, object),
        lambda keys: np.array(keys, np.dtypes.StringDType()),
        pa.array,
        lambda keys: pa.array(["x", *keys], pa.large_string())[1:],
        lambda keys: pa.chunked_array([keys[:1], keys[1:]]),
        lambda keys: pa.array(keys).dictionary_encode(),
        pd.Series,
        pl.Series,
    ],
)
def test_text_from_every_library(wrap):
    keys, sketch = ["é" * 400, "", "tea", "tea", "12345678"], lean(keys="text")
    sketch.update(wrap(keys), [1, 2, 3, 4, 5])
    assert sketch.recover().to_dict() == counts(keys, [1, 2, 3, 4, 5])


@pytest.mark.parametrize(
    "wrap",
    [
        list,
        pd.DataFrame,
        lambda rows: pl.DataFrame(rows, orient="row"),
        lambda rows: pa.table(list(map(list, zip(*rows, strict=True))), names=["a", "b"]),
        np.array,
        np.rec.fromrecords,
    ],
)
def test_tuples_from_lists_and_frames(wrap):
    keys, sketch = [("ab", "c"), ("a", "bc"), ("", "abc"), ("ab", "c")], lean(keys=("text", "text"))
    sketch.update(wrap(keys))
    sketch.update(("a", "bc"), 4)
    assert sketch.recover().to_dict() == {("a", "bc"): 5, ("ab", "c"): 2, ("", "abc"): 1}
    assert sketch.estimate(("ab", "c")) == 2 and "('a', 'bc')" in repr(sketch.recover())


def test_bad_tuples_are_named_and_change_nothing():
    sketch = lean(keys=("ip", "int64"))
    for keys, error, message in [
        ([("::1", 1), ("::1",)], TypeError, r"tuples of 2 parts.*position 1"),
        (["ab"], TypeError, "tuples of 2 parts"),
        ([("::1", 1), ("nowhere", 1)], ValueError, r"not an IPv4.*position 1"),
        (("::1", 2**63), ValueError, "out of range"),
        (pd.DataFrame({"a": ["::1"]}), ValueError, "must have 2 columns"),
    ]:
        with pytest.raises(error, match=message):
            sketch.update(keys)
    assert same(sketch, sketch.empty_like())
    with pytest.raises(ValueError, match=r"takes tuples only of .* use scheme='lean'"):
        gs.plan(1, keys=("ip", "ip"))
    with pytest.raises(ValueError, match="parts of a key take more than"):
        lean(keys=("text", "text")).update([("a" * 9000, "b" * 9000)])


def test_a_key_that_cannot_be_spelled_out_is_reported_with_its_value():
    rng = random.Random(0)
    signal = {rng.randbytes(4000): 100 for _ in range(40)} | {b"small": 10_000}
    result = sketch_of(signal, 50, scheme="lean", keys="bytes", key_bytes=4).recover()
    assert result.to_dict() == {b"small": 10_000} and not result.exact and result.threshold >= 100
    assert [(key.value, key.length) for key in result.unresolved] == [(100, 4000)] * 40
    assert "could not be spelled out: 40" in repr(result) and "raise key_bytes" in repr(result)


def test_a_body_that_belongs_to_other_keys_names_none():
    ours, theirs = (
        sketch_of({f"{word} {i}": 5 for i in range(50)}, scheme="lean", keys="text")
        for word in "ab"
    )
    head = ours.plan.stages[0].rows
    mixed = np.concatenate([ours.measurements[:head], theirs.measurements[head:]])
    result = ours.with_measurements(mixed).recover(50)
    assert len(result) == 0 and len(result.unresolved) == 50 and result.status == "unresolved"


@pytest.mark.parametrize("keys", ["int64", "text", ("ip", "ip"), FLOW, ("uint32",) * 4], ids=str)
def test_an_overloaded_sketch_invents_no_key(keys):
    signal = sparse_signal(gs.plan(4, keys=keys, scheme="lean"), 6000)
    for seed in range(4):
        part = dict(list(signal.items())[: 1500 * (seed + 1)])
        heavy = {key: 10**6 for key in list(part)[:20]}
        result = sketch_of(part | heavy, 4, keys=keys, scheme="lean", seed=seed).recover(10**6)
        assert set(heavy) <= set(result.keys.tolist()) <= set(part)
    assert not result.exact and len(result) < len(part) / 2


@pytest.mark.parametrize("value", [1e300 / 5000, 1e-300, 0.1, 4095.5])
@pytest.mark.parametrize("shared", [True, False])
def test_huge_tiny_and_fractional_values_are_within_their_interval(value, shared):
    sketch = lean()
    sketch.update(np.full(4096, 7), value if shared else np.full(4096, value))
    result = sketch.recover()
    assert result.keys.tolist() == [7] and abs(result.values[0] - 4096 * value) <= result.errors[0]


def test_a_key_may_repeat_until_a_32_bit_lane_would_wrap():
    sketch = lean(n=2**32, dtype="int64")
    for values in (4095, np.full(2**20, 4095)):
        sketch.update(np.full(2**20, 7, np.uint64), values)
    assert sketch.recover().to_dict() == {7: 4095 * 2**21}


def test_dense_vectors_and_the_operator_take_wide_indices():
    sketch = lean(n=2**100)
    sketch.update_dense([3, 0, -2], 2**64 - 1)
    assert sketch.recover().to_dict() == {2**64 - 1: 3, 2**64 + 1: -2}
    assert (
        sketch.operator([2**64 - 1, 2**64 + 1]) @ np.array([3, -2]) == sketch.measurements
    ).all()


@pytest.mark.parametrize("arguments", [{"n": 2**32}, {"keys": "text"}], ids=str)
def test_rows_is_a_budget_that_is_nearly_spent(arguments):
    plan = gs.plan(1000, scheme="lean", rows=300_000, **arguments)
    assert (
        299_000 < plan.rows <= 300_000
        and gs.from_bytes(gs.Sketch.from_plan(plan).to_bytes()).plan == plan
    )
    with pytest.raises(ValueError, match="rows must be at least"):
        gs.plan(1, scheme="lean", rows=1000, **arguments)
    with pytest.raises(ValueError, match="takes no rows"):
        gs.plan(1, rows=300_000, **arguments)


@pytest.mark.parametrize("arguments", [{"n": 2**32}, {"keys": "text"}], ids=str)
def test_it_passes_the_audits_signals_that_are_blind_to_the_matrix(arguments):
    ratios = audit.run(gs.plan(400, scheme="lean", **arguments), search=2**14).ratios
    assert (
        max(r for name, r in ratios.items() if name.startswith(("sparse", "step", "flat", "power")))
        <= 1.5
    )


def test_real_files(data):
    def recovered(name, key, weight, **arguments):
        frame = pd.read_csv(data / name, dtype={key: str}, keep_default_na=False)
        sketch = lean(2000, **arguments)
        sketch.update(frame[key], frame[weight])
        return sketch, frame[weight].sum()

    retail, _ = recovered(
        "online_retail.csv.gz", "stock_code", "quantity", keys="text", key_bytes=6
    )
    assert retail.recover(3).to_dict() == {"22197": 56450, "84077": 53847, "85099B": 47363}
    flows, _ = recovered("cesnet_flows.csv", "src_ip", "bytes", keys="ip")
    assert (
        list(flows.recover(2).values) == [15_542_535, 5_044_697]
        and flows.recover(1).keys[0] == "34.58.245.46"
    )
    (english, total), (fiction, other) = (
        recovered(f"1grams_english{part}.csv", "ngram", "freq", keys="text", key_bytes=8)
        for part in ("", "-fiction")
    )
    assert english.recover(1).to_dict() == pytest.approx({"the": 13_616_383_631}, rel=1e-4)
    changes = (fiction * (1 / other) - english * (1 / total)).recover(3).to_dict()
    assert [(word, change > 0) for word, change in changes.items()] == [
        ("of", False),
        ("the", False),
        ("I", True),
    ]


def test_too_large_an_average_for_several_parts_is_named():
    with pytest.raises(ValueError, match=r"at most 512 for 2 text or bytes parts, got 600$"):
        gs.plan(1, keys=("text", "bytes"), key_bytes=600, scheme="lean")


@pytest.mark.parametrize("arguments", [{"n": 2**32}, {"keys": "text", "key_bytes": 32}], ids=str)
def test_exactness_beyond_the_budget_needs_shortcuts_off(arguments):
    keys = np.arange(7000).astype(str) if "keys" in arguments else np.arange(7000)
    signal = dict(zip(keys.tolist(), (10**7 // np.arange(1, 7001)).tolist(), strict=True))
    sketch = sketch_of(signal, 1000, scheme="lean", **arguments)
    quick, full = sketch.recover(), sketch.recover(shortcuts=False)
    assert full.exact and full.to_dict() == dict(list(signal.items())[:1000])
    assert quick.status == "approximate" and len(quick.trace) < len(full.trace)
    assert len(set(quick.keys) & set(full.keys)) >= 995


def test_both_spellers_name_the_heavy_keys_over_a_tail(monkeypatch):
    signal = {f"/page/{i:x}": 10**6 // (i + 1) for i in range(5000)}
    sketch = sketch_of(signal, 100, scheme="lean", keys="text", key_bytes=16).to("numpy")
    native = sketch.recover()
    monkeypatch.setattr(extension, "native", None)
    assert sketch.recover().to_dict() == native.to_dict() and not native.exact
    assert set(native.keys) == set(list(signal)[:100])
