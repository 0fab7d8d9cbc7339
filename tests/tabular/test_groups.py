"""`by=` and `--by`, against exact counts and against `top` on each group's own rows."""

import collections
import csv
import datetime
import io
import json
import time
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import gpu_sparse as gs
from gpu_sparse._base import extension
from gpu_sparse._tabular.aggregate import grouping


@pytest.fixture(params=["native", "python"])
def twin(request, monkeypatch):
    if request.param == "python":
        monkeypatch.setattr(extension, "native", None)
    monkeypatch.setattr(grouping, "LEAST_BUDGET", 1)
    monkeypatch.setattr(grouping, "_RANKED_ROWS", 4)


def table(seed, groups, count=3000):
    rng = np.random.default_rng(seed)
    columns = {"g": rng.zipf(1.3, count) % groups - 3, "k": rng.zipf(1.2, count) % 500 - 9}
    return pd.DataFrame(columns | {"n": rng.integers(-4, 9, count)})


@pytest.mark.filterwarnings("ignore:.*NumPy")
@pytest.mark.parametrize("memory", ["256MB", "30kB"])
@pytest.mark.parametrize("groups", [1, 7, 900])
def test_lists_equal_duckdbs(twin, groups, memory):
    frame = table(groups, groups)
    parts = [frame[first : first + 200] for first in range(0, len(frame), 200)]
    expected = {group: [] for group in sorted(set(frame["g"]))}
    for group, key, total in duckdb.sql(
        "SELECT g, k, sum(n) s FROM frame GROUP BY g, k HAVING s != 0"
        " QUALIFY row_number() OVER (PARTITION BY g ORDER BY abs(s) DESC, k) <= 5"
        " ORDER BY g, abs(s) DESC, k"
    ).fetchall():
        expected[group].append((key, total))
    found = gs.top(parts, "k", "n", 5, by="g", memory=memory)
    assert [(group, list(result)) for group, result in found.items()] == list(expected.items())
    assert all(result.exact for result in found.values())


@pytest.mark.parametrize("scale", [1, 0.1, 2**58])
@pytest.mark.parametrize("memory", ["256MB", "30kB"])
def test_a_group_is_as_diff_gives_its_own_rows(scale, memory, monkeypatch):
    monkeypatch.setattr(grouping, "LEAST_BUDGET", 1)
    sides = [table(seed, 6, 1500) for seed in (1, 2)]
    for side in sides:
        side["n"] = side["n"] * scale + (side["k"] % 2 if scale > 1 else 0)
        side["k"] = side["k"].astype(str)
    found = gs.diff(
        *([side[:700], side[700:]] for side in sides), "k", "n", 4, by="g", memory=memory
    )
    for group, result in found.items():
        alone = gs.diff(*(side[side["g"] == group] for side in sides), "k", "n", 4)
        assert (list(result), result.status) == (list(alone), alone.status)
        for ours, theirs in (result.before, alone.before), (result.after, alone.after):
            assert (abs(ours - theirs) <= result.errors).all()
        assert result.threshold == pytest.approx(alone.threshold)


def test_rounding_is_a_matter_of_each_group():
    rows = [
        ("a", "x", 1e20),
        ("a", "x", 0.5),
        ("a", "x", -1e20),
        ("a", "y", 1.0),
        ("b", "z", 0.1),
        ("b", "z", 0.2),
    ]
    rows += [("c", "w", 0.1), ("c", "w", 0.2), ("c", "w", -0.3)]
    found = gs.top(pd.DataFrame(rows, columns=["g", "k", "n"]), "k", "n", by="g")
    assert not found["a"].exact and found["a"].threshold >= 0.5
    assert [(found[g].to_dict(), found[g].exact) for g in "bc"] == [({"z": 0.3}, True), ({}, True)]


def test_groups_keep_their_types_and_an_empty_one_is_none():
    frame = pd.DataFrame(
        {"c": ["a|b", None, "a|b"], "v": [True, False, True], "k": ["x", "y", "x"]}
    )
    assert {g: r.to_dict() for g, r in gs.top(frame, "k", by="c").items()} == {
        None: {"y": 1},
        "a|b": {"x": 2},
    }
    found = gs.top(frame, ["k", "v"], by=["c", "v"])
    assert found["a|b", True].to_dict() == {("x", True): 2} and (None, False) in found
    assert gs.top(frame[:0], "k", by="c") == {}
    assert len(gs.top(frame, "k", k=0, by="c")[None]) == 0


def test_periods_and_ranges_in_python():
    start = datetime.datetime(2026, 2, 3, 10, tzinfo=datetime.UTC)
    hour = datetime.timedelta(hours=1)
    times = [start, start + hour / 2, start + hour, start + hour]
    frame = pd.DataFrame({"t": times, "g": list("aaab"), "k": list("xxxy")})

    def lists(results):
        return {label: result.to_dict() for label, result in results.items()}

    assert lists(gs.top(frame, "k", time="t", per="1h")) == {
        start: {"x": 2},
        start + hour: {"x": 1, "y": 1},
    }
    changes = gs.diff(frame, key="k", by="g", time="t", per=hour)
    assert lists(changes) == {(start + hour, "a"): {"x": -1}, (start + hour, "b"): {"y": 1}}
    assert gs.top(frame, "k", time="t", until=start + hour).to_dict() == {"x": 2}
    assert gs.top(frame, "k", time="t", since="2026-02-03 12:00", zone="Europe/Oslo").to_dict() == {
        "x": 1,
        "y": 1,
    }
    assert gs.top(frame, "k", time="t", window="45m").to_dict() == {"x": 2, "y": 1}
    with pytest.raises(ValueError, match="per=, since= and until= need time="):
        gs.top(frame, "k", per="1h")


def test_a_slow_stream_in_any_order_loses_no_row_as_late():
    def batches():
        for when in 1_770_112_800, 1_770_120_000, 1_770_112_801:
            yield pa.record_batch({"t": [when] * 300_000, "k": [7] * 300_000})
            time.sleep(0.3)

    stream = pa.RecordBatchReader.from_batches(
        pa.schema({"t": pa.int64(), "k": pa.int64()}), batches()
    )
    hours = gs.top(stream, "k", time="t", per="1h")
    assert [result.to_dict() for result in hours.values()] == [{7: 600_000}, {7: 300_000}]


AWKWARD = ["plain", "=cmd()", 'a"b,c', "<b>é\\", "x\ny", "\x1b[2J", "-5", "😀"]


def test_text_stays_text_in_every_format(run):
    with Path("a.csv").open("w", newline="") as file:
        csv.writer(file).writerows(
            [["g", "k", "n"], *([g, k, 1.5] for g in ["", *AWKWARD] for k in AWKWARD)]
        )
    printed = run("top a.csv --key k --weight n --by g --format json").out
    assert printed.isascii() and "<" not in printed
    plain = json.loads(run("top a.csv --key k --weight n --where g=plain --format json").out)
    documents = {each.pop("group"): each for each in map(json.loads, printed.splitlines())}
    assert set(documents) == {"", *AWKWARD}
    assert all(each | {"rows": 0} == plain | {"rows": 0} for each in documents.values())

    head, *lines = csv.reader(
        io.StringIO(run("top a.csv --key k --weight n --by g --format csv").out)
    )
    _, *own = csv.reader(
        io.StringIO(run("top a.csv --key k --weight n --where g=plain --format csv").out)
    )
    assert head == ["group", "key", "value", "error"]
    assert [line[1:] for line in lines if line[0] == "plain"] == own
    assert collections.Counter(line[0] for line in lines) == dict.fromkeys(
        ["", *(row[0] for row in own)], 8
    )
    shown = run("top a.csv --key k --by g").out
    assert "\x1b" not in shown and "(empty)" in shown and shown.count("Rows: 72 read") == 1


def test_typed_keys_prefixes_and_changes(run):
    Path("a.csv").write_text("ip,port\n192.0.2.1,80\n192.0.2.9,80\n192.0.2.1,443\n")
    Path("b.csv").write_text("ip,port\n192.0.2.1,80\n")
    assert run("top a.csv --key ip --prefix 24 --by port --format csv").out.splitlines()[1:] == [
        "80,192.0.2.0/24,2,0",
        "443,192.0.2.0/24,1,0",
    ]
    assert run("diff a.csv b.csv --key ip --keys ip --by port --format csv").out.splitlines() == [
        "group,key,value,error,before,after",
        "80,192.0.2.9,-1,0,1,0",
        "443,192.0.2.1,-1,0,1,0",
    ]
    assert "before" in run("diff a.csv b.csv --key ip --by port").out
    for flags in "--scheme lean", "--every 1s", "--plot a.png":
        assert "--by" in run("top a.csv --key ip --by port", flags).err
    assert "--by needs --key" in run("top a.csv --by port").err
