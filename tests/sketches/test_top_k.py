"""`TopK` against exact arithmetic."""

import collections
import copy
import hashlib
import json
import pickle
import random
import struct
import sys
import threading
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import gpu_sparse as gs
from gpu_sparse._base import extension
from gpu_sparse._columns.keys import encoded
from gpu_sparse._sketches.topk.counts import Counts
from gpu_sparse._sketches.topk.ledger import Ledger
from gpu_sparse._sketches.topk.table import LedgerTable

from support import FLOW, counts, random_key, same, zipf_keys

KEYS = {
    "index": {"n": 2**32},
    "wide": {"n": 2**200},
    "int64": {"keys": "int64"},
    "ipv4": {"keys": "ipv4"},
    "ip": {"keys": "ip"},
    "flow": {"keys": FLOW},
    "text": {"keys": "text", "key_bytes": 20},
    "mixed": {"keys": ("uint16", "bytes"), "key_bytes": 6},
}
SMALL = {"k": 3, "memory": 1600}  # room for 16 to 33 keys


def assert_certain(top, truth, k=None):
    """Every bound holds, and so does "exact". Returns the result."""
    lower, upper = top.bounds(list(truth))
    estimates = top.estimate(list(truth)).tolist()
    for (key, value), least, most in zip(
        truth.items(), lower.tolist(), upper.tolist(), strict=True
    ):
        assert least <= value <= most, key
    assert (lower <= estimates).all() and (estimates <= upper).all()
    result = top.recover(k)
    listed = zip(result, result.lower.tolist(), result.upper.tolist(), strict=True)
    for (key, value), least, most in listed:
        assert least <= truth.get(key, 0) <= most and least <= value <= most
    others = [abs(value) for key, value in truth.items() if key not in result.to_dict()]
    assert max(others, default=0) <= result.ceiling
    if result.exact:
        for (key, value), error in zip(result, result.errors.tolist(), strict=True):
            assert abs(truth.get(key, 0) - Fraction(value)) <= error
        assert max(others, default=0) <= result.threshold * (1 + 1e-9)
        assert result.threshold <= min(abs(result.values), default=0) * 1.001 + 1e-6 or not len(
            result
        )
    return result


def some_weights(rng, count, dtype):
    draws = [
        lambda: rng.randint(1, 1500),
        lambda: rng.randint(-9, 9),
        lambda: int(rng.paretovariate(0.8)) % 10**6,
    ]
    if dtype != "int64":
        draws += [
            rng.random,
            lambda: rng.choice([1e18, -1e18, 0.1, 3.0, 1e-30]),
            lambda: rng.choice([2**53 + 1, -(2**60) - 1, 1]),
        ]
    draw = rng.choice(draws)
    return [draw() for _ in range(count)]


def run_a_program(name, dtype, device, steps, whole):
    rng = random.Random(f"{name} {dtype}")
    empty = gs.TopK(**SMALL, **KEYS[name], dtype=dtype, device=device)
    pool = list({random_key(empty.plan, rng): 0 for _ in range(150)})
    tops = [(empty.copy(), dict.fromkeys(pool, Fraction())) for _ in range(2)]
    for _ in range(steps):
        rng.shuffle(tops)
        (top, truth), (other, theirs) = tops
        action = rng.random()
        if action < 0.6:
            keys = rng.choices(pool[: rng.choice([10, 40, 150])], k=rng.choice([1, 20, 300]))
            weights = some_weights(rng, len(keys), "int64" if whole else dtype)
            if rng.random() < 0.3:  # a hostile order: the heaviest come last
                weights.sort(key=abs)
            top.update(keys, weights)
            for key, weight in zip(keys, weights, strict=True):
                truth[key] += Fraction(weight)
        elif action < 0.8:
            sign = rng.choice([1, -1])
            top = top + other if sign > 0 else top - other
            truth = {key: truth[key] + sign * theirs[key] for key in pool}
        elif action < 0.9:
            factor = rng.choice([-1, 3, 0] if whole else [-1, 0.1, -0.5, 1 / 3, 7])
            divide = not whole and rng.random() < 0.5
            top = top / factor if divide else factor * top
            scale = 1 / Fraction(factor) if divide else Fraction(factor)
            truth = {key: value * scale for key, value in truth.items()}
        else:
            top = rng.choice([copy.copy, lambda t: gs.from_bytes(t.to_bytes(), device)])(top)
        tops[0] = top, truth
        if rng.random() < 0.4:
            assert_certain(top, truth, rng.choice([None, 0, 500]))
    return tops


@pytest.mark.parametrize("device", ["cpu", "numpy"])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", KEYS)
def test_no_bound_is_wrong_with_fractions_and_huge_weights(name, dtype, device):
    for top, truth in run_a_program(
        name, dtype, device, 60 if device == "cpu" else 12, whole=False
    ):
        assert_certain(top, truth)


@pytest.mark.parametrize("device", ["cpu", "numpy"])
@pytest.mark.parametrize("dtype", ["int64", "float64"])
@pytest.mark.parametrize("name", KEYS)
def test_whole_weights_also_give_the_lean_sketch_and_the_total(name, dtype, device):
    for top, truth in run_a_program(name, dtype, device, 40 if device == "cpu" else 12, whole=True):
        assert_certain(top, truth)
        lean = gs.Sketch(3, scheme="lean", dtype=dtype, device="cpu", **KEYS[name])
        lean.update(list(truth), list(map(int, truth.values())))
        assert np.array_equal(top.sketch().measurements, lean.measurements)
        assert top.sketch().plan == lean.plan and top.total == sum(truth.values())


@pytest.mark.parametrize("seed", range(6))
def test_the_theorem(seed):
    rng = np.random.default_rng(seed)
    parts = [gs.TopK(5, dtype="int64", memory=48 * 64, device="cpu") for _ in range(3)]
    signed, h = seed % 2, 16 if seed % 2 else 32
    gross, net = collections.Counter(), collections.Counter()
    for part in parts:
        keys = (rng.zipf(1.3, 4000) % 5000).tolist()
        weights = rng.integers(-30 * signed, 100, len(keys)).tolist()
        part.update(keys, weights)
        for key, weight in zip(keys, weights, strict=True):
            gross[key] += abs(weight)
            net[key] += weight
    top = sum(parts)
    lower, upper = top.bounds(2**40)  # a key that never came
    width, sizes = upper - lower, sorted(gross.values(), reverse=True)
    assert width > 0 and all(width * (h + 1 - j) <= sum(sizes[j:]) for j in range(h + 1))
    assert max(np.subtract(*top.bounds(list(net))[::-1])) <= width
    found = top.recover().to_dict()
    error = sum(abs(value - found.get(key, 0)) for key, value in net.items())
    assert error <= sum(sorted(map(abs, net.values()))[:-5]) + 3 * 5 * width


@pytest.mark.parametrize("signed", [0, 1])
def test_the_native_table_prunes_as_its_definition_does(signed):
    rng = np.random.default_rng(signed)
    keys = rng.integers(0, 90, (600, 1)).astype(np.uint64)
    values = rng.integers(-signed * 50, 50, len(keys))
    ledger, dropped = Ledger.empty(1, np.int64), collections.Counter()
    table = LedgerTable(ledger, 1, room=16, may_round=False)
    table.add(keys, values)
    for row in range(len(keys)):
        ledger += Ledger.of_batch(keys[row : row + 1], values[row : row + 1])
        if len(ledger) > 16:
            ledger, gone, totals = ledger.pruned(16)
            dropped.update(dict(zip(gone[:, 0].tolist(), totals.tolist(), strict=True)))
    native = table.ledger()
    assert np.array_equal(native.keys, ledger.keys) and np.array_equal(
        native.entries, ledger.entries
    )
    assert (native.below, native.above) == (ledger.below, ledger.above) != (0, 0)
    gone, totals = table.take_dropped()
    assert counts(gone[:, 0].tolist(), totals.tolist()) == {k: v for k, v in dropped.items() if v}


def test_neither_the_salt_nor_the_batches_change_a_result():
    keys, saved = zipf_keys(200_000), set()
    for size in 100, 5000, 200_000:
        top = gs.TopK(20, 2**32, dtype="int64", device="cpu")
        for start in range(0, len(keys), size):
            top.update(keys[start : start + size])
        saved.add(top.to_bytes())
    assert len(saved) == 1 and encoded.random_salts() != encoded.random_salts()
    result = assert_certain(top, counts(keys.tolist()))
    assert result.exact and result.total == 200_000 and not result.trace


def test_while_the_keys_fit_it_is_exact_and_small():
    top = gs.TopK(keys="text")
    words = [f"word {i}" for i in range(100)]
    top.update(words * 3, list(range(300)))
    result = top.recover()
    assert result.exact and result.to_dict() == counts(words * 3, range(300))
    assert (result.lower == result.values).all() and result.ceiling == 0
    assert len(top.to_bytes()) < 4000 and sys.getsizeof(top) < 30_000
    assert top.bounds("other") == (0, 0) and top.estimate("word 1", errors=True) == (303, 0)


def test_keys_that_are_taken_back_make_room_without_any_loss():
    top = gs.TopK(5, dtype="int64", memory=4800)
    for start in range(0, 5000, 50):
        top.update(np.arange(start, start + 50), 7)
        top.update(np.arange(start + 1, start + 50), -7)
        top.update(start, -7 * (start < 4000))
    assert top.recover(100).to_dict() == dict.fromkeys(range(4000, 5000, 50), 7)
    assert top.recover(100).ceiling == 0


def test_small_changes_on_a_large_background_come_from_the_sketch():
    before = gs.TopK(10, keys="text", memory="20kB")
    keys = [f"/{key}" for key in zipf_keys(30_000)]
    before.update(keys, 100)
    after = before.empty_like()
    after.update([*keys[::-1], "/new", keys[-1]], [100] * len(keys) + [3, -2])
    result = (after - before).recover()
    assert result.exact and result.to_dict() == {"/new": 3, keys[-1]: -2} and result.total == 1
    assert result.ceiling > 100 and "share" not in repr(result)


def test_a_sketch_that_is_fooled_is_not_believed():
    top = gs.TopK(3, 2**32, dtype="int64", memory=1600, device="cpu")
    top.update(np.arange(200))
    top._flush()
    forged = gs.Sketch.from_plan(top.plan, "cpu")
    forged.update(999, 10**6)
    forged._flush()
    top._store.rest.add(forged._store, 1)
    result = assert_certain(top, dict.fromkeys(range(200), 1))
    assert not result.exact and max(result.values) <= result.ceiling


@pytest.mark.parametrize("dtype", ["int64", "float64"])
@pytest.mark.parametrize("name", ["index", "flow", "text"])
def test_device_arrays(cuda, name, dtype):
    import cupy
    import pyarrow as pa

    from support import OnDevice

    top, truth = gs.TopK(**SMALL, **KEYS[name], dtype=dtype, device=cuda), collections.Counter()
    for count in 300, 10, 300:
        numbers = np.random.default_rng(count + len(truth)).zipf(1.2, count) % 200
        weights = np.arange(count) % 50 - 10
        weights = weights if dtype == "int64" else weights / 7
        if name == "text":
            keys = list(map(str, numbers))
            top.update(OnDevice(pa.array(keys)), cupy.asarray(weights))
        elif name == "flow":
            keys = [(f"0.0.0.{n}",) * 2 + (n,) * 3 for n in numbers.tolist()]
            top.update((cupy.asarray(numbers),) * 5, cupy.asarray(weights))
        else:
            keys = numbers.tolist()
            top.update(cupy.asarray(numbers), cupy.asarray(weights))
        for key, weight in zip(keys, weights.tolist(), strict=True):
            truth[key] += Fraction(weight)
    result = assert_certain(top, dict(truth))
    assert list(result.to_dict()) == sorted(truth, key=lambda key: -abs(truth[key]))[:3]
    assert top.total == pytest.approx(float(sum(truth.values())))
    assert top.to("cpu").bounds(keys[0]) == top.bounds(keys[0])


def test_it_works_without_the_extension(monkeypatch):
    monkeypatch.setattr(extension, "native", None)
    top, keys = gs.TopK(**SMALL, keys="text", device="numpy"), [str(k) for k in zipf_keys(500)]
    top.update(keys)
    assert_certain(top + gs.from_bytes(top.to_bytes(), "numpy"), counts(keys * 2))


def test_a_call_that_fails_or_is_interrupted_changes_nothing(monkeypatch):
    top = gs.TopK(**SMALL, dtype="int64", device="cpu")
    top.update(np.arange(500), 2**50)
    before, keys = top.to_bytes(), np.arange(1_200_000)
    with pytest.raises(ValueError, match="position 1199999"):
        top.update(np.where(keys == keys[-1], -1, keys))
    for overflowing in lambda: top.update(keys[:100_000], 2**47), lambda: top.__imul__(2**10):
        with pytest.raises(OverflowError, match="unchanged"):
            overflowing()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Counts, "_become", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        top.update(keys[:100_000])
    assert top.to_bytes() == before


def test_weights_that_cancel_do_not_overflow():
    top = gs.TopK(dtype="int64")
    for _ in range(10):
        top.update(1, 2**61)
        top.update(1, 1 - 2**61)
    assert top.recover().to_dict() == {1: 10}


def test_threads_may_share_one():
    top, keys = gs.TopK(5, dtype="int64", memory="10kB"), zipf_keys(2000)

    def work():
        for step in range(60):
            top.update(keys)
            if step % 20 == 0:
                assert top.total % len(keys) == 0

    threads = [threading.Thread(target=work) for _ in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert_certain(top, counts(keys.tolist(), [180] * len(keys)))
    assert top.total == 180 * len(keys)


def test_only_its_like_can_be_added():
    top = gs.TopK(10)
    for other, error, message in [
        (gs.TopK(11), ValueError, r"k \(10 and 11\)"),
        (gs.TopK(10, memory="1MB"), ValueError, "memory"),
        (top.sketch(), TypeError, r"t\.sketch\(\)"),
    ]:
        with pytest.raises(error, match=message):
            top + other
    with pytest.raises(TypeError, match="got TopK"):
        top.sketch() + top
    with pytest.raises(ValueError, match="memory must be at least"):
        gs.TopK(memory=10)


def test_tables_and_plots_keep_certain_bounds_apart_from_intervals():
    top = gs.TopK(2, keys="text", memory=1600)
    top.update([f"<{key}>" for key in range(30_000)] + ["a", "b"], [1] * 30_000 + [9000, 1000])
    result = top.recover()
    assert result.to_frame().columns.tolist()[3:] == ["lower", "upper", "share"]
    assert repr(result).split("\n")[0].split()[3:] == ["at", "least", "at", "most", "share"]
    assert "95% intervals. The bounds are certain" in result._repr_html_()
    legend = result.plot().get_legend().get_texts()
    assert {"certain bounds", "95% interval"} < {text.get_text() for text in legend}
    plain = top.sketch().recover()
    assert (plain.lower, plain.upper, plain.ceiling, plain.total) == (None,) * 4


def test_a_window_of_them():
    window = gs.Window(gs.TopK(5, keys="text"), panes=2)
    for word in "abc":
        window.advance()
        window.update([word, "all"], [2, 1])
    result = pickle.loads(pickle.dumps(window)).recover()
    assert result.to_dict() == {"all": 2, "b": 2, "c": 2} and result.total == 6


def test_the_retail_data_in_parts(data):
    import pandas as pd

    frame = pd.read_csv(data / "online_retail.csv.gz", dtype={"stock_code": str})
    saved = []
    for rows in np.array_split(np.arange(len(frame)), 305):
        part = gs.TopK(10, keys="text")
        part.update(frame.stock_code[rows], frame.quantity[rows])
        saved.append(part.to_bytes())
    result = sum(map(gs.from_bytes, saved)).recover(3)
    assert result.exact and result.to_dict() == {"22197": 56_450, "84077": 53_847, "85099B": 47_363}
    assert sum(map(len, saved)) < 3e6


def resealed(data, change):
    """A file with a changed header, and checksums that match it."""
    (size,) = struct.unpack_from("<I", data, 12)
    header = json.loads(data[16 : 16 + size])
    change(header)
    text = json.dumps(header).encode()
    start = data[:12] + struct.pack("<I", len(text)) + text
    start += hashlib.sha256(start).digest() + data[16 + size + 32 : -32]
    return start + hashlib.sha256(start).digest()


def test_a_damaged_file_is_refused():
    top = gs.TopK(**SMALL, keys="text")
    top.update([str(key) for key in range(40)], 0.5)
    data, rng = top.to_bytes(), random.Random(0)
    assert gs.from_bytes(resealed(data, lambda header: None)).to_bytes() == data
    broken = [data[: rng.randrange(len(data))] for _ in range(20)] + [data + b"\0"]
    for at in rng.sample(range(len(data)), 60):
        broken.append(data[:at] + bytes([data[at] ^ 4]) + data[at + 1 :])
    fields = {"keys": 3, "room": 2**40, "above": -1, "key_bytes": 1, "packed_bytes": 2**60}
    for name, value in [*fields.items(), ("below", "0"), ("record", {}), ("more", 1)]:
        broken.append(resealed(data, lambda h, n=name, v=value: h["ledger"].update({n: v})))
    for each in broken:
        with pytest.raises(ValueError, match=r"damaged|truncated"):
            gs.from_bytes(each)


GOLDEN = Path(__file__).parents[1] / "golden" / "v3"


@pytest.mark.parametrize("path", sorted(GOLDEN.glob("*.gsk")), ids=lambda path: path.stem)
def test_a_golden_file_loads_and_merges_with_a_new_one(path):
    case = json.loads(path.with_suffix(".json").read_text())
    keys = [tuple(key) if isinstance(key, list) else key for key in case["keys"]]
    old, new = gs.load(path, "cpu"), gs.TopK(**case["arguments"], device="cpu")
    new.update(keys, case["values"])
    truth = counts(keys, map(Fraction, case["values"]))
    assert_certain(old, truth)
    assert_certain(old + new, {key: 2 * value for key, value in truth.items()})
    assert same(old.sketch(), new.sketch()) and old.total == new.total
    assert [bound.tolist() for bound in old.bounds(keys)] == case["bounds"]
