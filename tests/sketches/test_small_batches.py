"""Updates that wait between calls: every read sees them, and no promise is lost."""

import copy
import ipaddress
import os
import pickle
import random
import signal
import threading

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import gpu_sparse as gs

from support import FLOW, PLANS, counts, random_key, same

#: Small tables, so that the inbox and the stager fill and are flushed often.
SMALL = {
    name: {"tuning": gs.Tuning(b2=256)} | arguments if "lean" in name else arguments
    for name, arguments in PLANS.items()
} | {
    "lean-ip": {"scheme": "lean", "keys": "ip"},
    "lean-512": {"scheme": "lean", "n": 2**512},
    "lean-ip-port": {"scheme": "lean", "keys": ("ip", "uint16")},
    "compact-port-ip": {"scheme": "compact", "keys": ("uint8", "ip", "int64")},
}


def as_numpy(items):
    if isinstance(items[0], str | bytes) or max(map(abs, items)) >= 2**64:
        return np.array(items, object)
    kind = float if float in map(type, items) else "i8" if min(items) < 0 else "u8"
    return np.array(items, kind)


def narrow_and_strided(items):
    array = as_numpy(items)
    if array.dtype == np.uint64:
        array = array.astype(np.min_scalar_type(array.max()))
    return array[::-1].repeat(2)[::-2]


def as_arrow(items):
    array = as_numpy(items)
    huge = array.dtype == object and isinstance(items[0], int)
    return items if huge else pa.array(np.concatenate([array[:1], array]))[1:]


def through_arrow(convert):
    return lambda items: a if isinstance(a := as_arrow(items), list) else convert(a)


FORMS = [
    list,
    as_numpy,
    narrow_and_strided,
    as_arrow,
    through_arrow(pl.Series),
    through_arrow(lambda array: array.to_pandas()),
    through_arrow(lambda array: pa.chunked_array([array[:1], array[1:]])),
    through_arrow(lambda array: array.dictionary_encode()),
    through_arrow(lambda a: a.cast(pa.string_view()) if a.type == pa.string() else a),
]


def in_some_form(keys, rng):
    if not isinstance(keys[0], tuple):
        return rng.choice(FORMS)(keys)
    if rng.random() < 0.3:
        return keys
    columns = [list(column) for column in zip(*keys, strict=True)]
    if rng.random() < 0.6:
        return tuple(rng.choice(FORMS)(column) for column in columns)
    named = {str(i): as_arrow(column) for i, column in enumerate(columns)}
    return rng.choice([pa.record_batch, pa.table, pl.DataFrame])(named)


@pytest.mark.parametrize("name", SMALL)
def test_any_program_gives_the_measurements_of_the_reference(name):
    rng = random.Random(name)
    dtype = rng.choice(["int64", "float64"])
    sketch = gs.Sketch(2, dtype=dtype, device="cpu", **SMALL[name])
    pool = list({random_key(sketch.plan, rng): 0 for _ in range(40)})
    truth = dict.fromkeys(pool, 0)
    sizes = [1, 2, 30, 700] + [2500, 2500, 12_000] * name.startswith(("lean", "compact"))

    def check(ours):
        expected = gs.Sketch.from_plan(sketch.plan, "numpy")
        expected.update(list(truth), list(truth.values()))
        assert same(ours, expected)

    for _ in range(45):
        keys = rng.choices(pool, k=rng.choice(sizes))
        scale = rng.choice([1, 1, 1, 2**20, 1.0, 0.25 if dtype == "float64" else 1])
        values = [scale * rng.randint(-50, 1500) for _ in keys]
        action = rng.random()
        if action < 0.15:
            spoilt = rng.choice(["key", "value"])
            {"key": keys, "value": values}[spoilt][-1] = None if spoilt == "key" else np.nan
            with pytest.raises((TypeError, ValueError), match=f"position {len(keys) - 1}"):
                sketch.update(keys if spoilt == "key" else in_some_form(keys, rng), values)
            continue
        if action < 0.25:
            other = sketch.empty_like()
            other.update(in_some_form(keys, rng), values)
            sketch += other
        elif action < 0.35:
            keys, values = keys[:5], values[:5]
            for key, value in zip(keys, values, strict=True):
                sketch.update(key, rng.choice([value, np.float64(value)]))
        elif action < 0.45:
            sketch.update(in_some_form(keys, rng), values[0])
            values = values[:1] * len(keys)
        else:
            sketch.update(in_some_form(keys, rng), rng.choice(FORMS[:6])(values))
        for key, value in zip(keys, values, strict=True):
            truth[key] += value
        if rng.random() < 0.07:
            check(rng.choice([copy.copy, lambda s: pickle.loads(pickle.dumps(s))])(sketch))
    check(sketch)


def stream(keys, count=150_000):
    rng = np.random.default_rng(0)
    numbers = (rng.zipf(1.2, count) % 2**31).astype(np.uint32)
    made = {
        "ipv4": numbers,
        "ip": numbers,
        FLOW: tuple(numbers.astype(kind) for kind in ("u4", "u4", "u2", "u2", "u1")),
        "text": pa.array([f"/{n}/" * (1 + n % 5) for n in numbers.tolist()]),
    }
    return made[keys], rng.integers(-100, 1500, count)


def feed(sketch, keys, weights, size):
    for start in range(0, len(weights), size):
        rows = slice(start, start + size)
        batch = tuple(c[rows] for c in keys) if isinstance(keys, tuple) else keys[rows]
        sketch.update(batch, weights[rows])
    return sketch


@pytest.mark.parametrize("dtype", ["int64", "float64", "float32"])
@pytest.mark.parametrize("keys", ["ipv4", "ip", FLOW, "text"], ids=str)
def test_whole_weights_give_the_same_bits_however_they_are_cut(keys, dtype, simd):
    columns, weights = stream(keys)
    empty = gs.Sketch(10, keys=keys, scheme="lean", dtype=dtype, device="cpu")
    whole = feed(empty.copy(), columns, weights, len(weights))
    for size in 97, 1000:
        assert same(feed(empty.copy(), columns, weights, size), whole)


def test_float32_takes_huge_weights_in_many_flushes_and_says_how_it_rounded():
    keys = np.arange(60_000) % 7
    sketch = gs.Sketch(10, 2**32, scheme="lean", dtype="float32", device="cpu")
    found = feed(sketch, keys, np.full(len(keys), 2**19 + 1), 500).recover()
    truth = counts(keys.tolist(), [2**19 + 1] * len(keys))
    assert not found.exact and len(found) == 7
    assert all(abs(v - truth[k]) <= e for (k, v), e in zip(found, found.errors, strict=True))


def test_the_caller_may_overwrite_its_arrays_at_once():
    sketch = gs.Sketch(5, keys=("uint16", "text"), scheme="lean")
    ports, weights = np.zeros(2, np.uint16), np.zeros(2)
    data = bytearray(b"aabb")
    offsets = pa.py_buffer(np.array([0, 2, 4], np.int32))
    names = pa.Array.from_buffers(pa.string(), 2, [None, offsets, pa.py_buffer(data)])
    for number in 1, 2:
        ports[:], weights[:], data[0] = number, number, ord("0") + number
        sketch.update((ports, names), weights)
    ports[:], weights[:], data[:] = 9, 9, b"zzzz"
    assert sketch.recover().to_dict() == {(2, "2a"): 2, (2, "bb"): 2, (1, "1a"): 1, (1, "bb"): 1}


@pytest.mark.parametrize(
    ("keys", "given"),
    [
        ("uint8", np.array([1, 256])),
        ("uint32", np.array([1, -1], np.int32)),
        ("index", np.array([1, -1])),
        ("int64", np.array([1, 2**63], np.uint64)),
        ("index", np.array([1.0, 2.0])),
        ("index", [1, True]),
        ("index", np.ma.array([1, 2], mask=[0, 1])),
        ("index", np.array([1, 2], "M8[s]")),
        ("index", pa.array([1, None])),
        ("index", pa.array([1, 2], pa.timestamp("s"))),
        ("index", pa.array(pd.period_range("2026", periods=2, freq="D").array)),
        ("index", pd.Series([1, None], dtype="Int64")),
        ("index", pd.Series(pd.to_datetime([1, 2], utc=True))),
        ("index", pd.DataFrame({"a": [1, 2], "b": [3, 4]})),
        ("index", pa.record_batch({"a": [1, 2]})),
        ("ip", [1, 2]),
        ("ipv4", ["192.0.2.1", "::1"]),
        ("text", ["a", "\ud800"]),
        ("text", pa.array([b"a", b"b"])),
        ("bytes", pl.Series(["a", "b"])),
        ("text", ["a", "x" * 2**14]),
        (("text", "text"), [("a", "b"), ("x" * 2**13,) * 2]),
        (("uint8", "uint8"), ([1, 2], [3])),
        (("uint8", "uint8"), [(1, 2), (3, 4, 5)]),
        (("uint8", "uint8"), pa.record_batch({"a": [1, 2], "b": [3, None]})),
    ],
    ids=lambda given: type(given).__name__,
)
def test_the_quick_way_refuses_what_the_reference_refuses(keys, given):
    errors = []
    for device in "cpu", "numpy":
        sketch = gs.Sketch(1, keys=keys, scheme="lean", device=device)
        with pytest.raises((TypeError, ValueError)) as error:
            sketch.update(given, [1, 2])
        errors.append(str(error.value))
        assert not sketch.measurements.any()
    assert errors[0] == errors[1]


def test_other_byte_orders_fields_and_address_objects_are_read_rightly():
    sketch = gs.Sketch(5, keys="ipv4", scheme="lean")
    records = np.array([(7, 1, 2.5), (7, 2, 1)], [("a", "u1"), ("key", "u4"), ("n", "f8")])
    sketch.update(records["key"], records["n"])
    sketch.update(np.array([1], ">u4"), np.array([4], ">i2"))
    sketch.update([ipaddress.IPv4Address(2)], np.array([True]))
    assert sketch.recover().to_dict() == {"0.0.0.1": 6.5, "0.0.0.2": 2}


def test_overflow_is_raised_by_the_call_that_causes_it():
    sketch = gs.Sketch(1, scheme="lean", dtype="int64")
    for _ in range(15):
        sketch.update([3, 3], [2**58, 2**58])
    with pytest.raises(OverflowError):
        sketch.update([3, 3], [2**58, 2**58])
    assert sketch.estimate(3) == 15 * 2**59


def test_threads_that_update_and_read_lose_nothing():
    sketch = gs.Sketch(10, 2**32, scheme="lean", dtype="int64")
    keys = np.arange(500) % 5

    def work(reads):
        for step in range(300):
            sketch.update(keys, 2)
            if reads and step % 40 == 0:
                assert len(set(sketch.estimate([0, 1, 2, 3, 4]))) == 1

    threads = [threading.Thread(target=work, args=[i == 0]) for i in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert sketch.recover().to_dict() == dict.fromkeys(range(5), 4 * 300 * 200)


def test_a_forked_child_sees_what_waits_and_an_idle_sketch_has_no_thread():
    psutil = pytest.importorskip("psutil")
    keys = np.arange(50_000) % 3
    threads = psutil.Process().num_threads()
    sketch = feed(gs.Sketch(3, scheme="lean", device="cpu"), keys, np.ones(len(keys)), 100)
    assert psutil.Process().num_threads() <= threads
    if not (child := os.fork()):
        os._exit(int(sketch.recover().to_dict() != counts(keys.tolist())))
    assert os.waitpid(child, 0)[1] == 0 and sketch.estimate(0) == 16_667


def test_a_signal_finds_each_call_whole_or_not_at_all():
    sketch, calls = gs.Sketch(3, scheme="lean", dtype="int64", device="cpu"), 0
    keys = np.arange(1000) % 2
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        for attempt in range(20):
            timer = threading.Timer(0.001, signal.raise_signal, [signal.SIGINT])
            with pytest.raises(KeyboardInterrupt):
                timer.start()
                while True:
                    sketch.update(keys)
                    calls += 1
            timer.join()
            found = sketch.copy().estimate([0, 1])
            assert found[0] == found[1] and found[0] % 500 == 0
            assert calls <= found[0] // 500 <= calls + attempt + 1
    finally:
        signal.signal(signal.SIGINT, previous)


def test_host_batches_gather_before_they_go_to_a_gpu(machine):
    sketch = gs.Sketch(3, scheme="lean", device="cuda")
    with machine.counting() as cost:
        feed(sketch, np.arange(500) % 2, np.ones(500), 10)
    assert cost.uploaded == 0 and sketch.recover().to_dict() == {0: 250, 1: 250}


def test_a_window_keeps_small_batches_in_their_panes():
    window = gs.Window(gs.Sketch(3, scheme="lean"), panes=2)
    for key in 1, 2, 3:
        window.advance()
        feed(window, np.full(30_000, key), np.ones(30_000, int), 100)
    assert window.recover().to_dict() == {2: 30_000, 3: 30_000}
