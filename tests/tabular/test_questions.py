"""Which rows, which subnet, which hour and what changed, against DuckDB."""

import datetime
import itertools
import json
import random
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest

from gpu_sparse._base import extension
from gpu_sparse._columns.keys.ragged import Ragged
from gpu_sparse._tabular.rows import time_forms

from weblogs import by_period, printed, totals, write_log

ALL = "--format json -k 400 --capacity 400 --key-bytes 16"
HOUR = "date_trunc('hour', time)"


@pytest.fixture
def log(run):
    return write_log("in.log")


@pytest.fixture(params=["", "--memory 2.5kB"])
def ask(run, request):
    return lambda *words: run(*words, ALL, request.param)


@pytest.mark.parametrize("native", [True, False])
def test_a_web_log_has_named_columns(run, log, native, monkeypatch):
    monkeypatch.setattr(extension, "native", extension.native if native else None)
    for name in "user", "method", "path", "query", "status", "agent":
        found = run("top in.log --weight bytes --empty keep --device numpy --key", name, ALL).items
        assert found == totals(log, name, "bytes")
    assert run("top in.log --key 7 --where method=GET --device numpy", ALL).items == totals(
        log, "status", where="method='GET'"
    )


def test_a_missing_column_shows_the_first_row(run, log):
    assert "7 status = '" in run("top in.log --key url").err
    Path("in.csv").write_text("a,b\nx,5\n")
    pyarrow.parquet.write_table(pa.table({"a": ["x"], "b": ["5"]}), "in.parquet")
    Path("in.jsonl").write_text('{"a": "x", "b": 5}\n')
    for name in "in.csv", "in.parquet", "in.jsonl":
        assert "1 a = 'x', 2 b = '5'" in run("top", name, "--key c").err


@pytest.mark.parametrize(
    ("tests", "sql"),
    [
        (["status>=500"], "status >= 500"),
        (["status != 200", "bytes<99999.5"], "status != 200 AND bytes < 99999.5"),
        (["status=4.04e2", "user=pat example"], "status = 404 AND \"user\" = 'pat example'"),
        (["path~^/p/\\d$", "query="], "regexp_matches(path, '^/p/\\d$') AND query = ''"),
        (["time<2026-10-25T02:30+01:00"], "time < TIMESTAMPTZ '2026-10-25 01:30:00+00'"),
        (["method>GET"], "method > 'GET'"),
    ],
)
def test_where(ask, log, tests, sql):
    flags = [Path(f"--where={test}") for test in tests]
    assert ask("top in.log --key path", *flags).items == totals(log, "path", where=sql) != {}


def test_where_compares_numbers_exactly_and_leaves_out_gaps(run):
    big = 2**63 + 1
    Path("in.csv").write_text(f"k,v\na,9\nb,10.0\nc,\nd,{big}\ne,{big + 1}\nf,NA\n")
    pyarrow.parquet.write_table(
        pa.table({"k": list("abcde"), "v": pa.array([9, 10, None, big, big + 1], pa.uint64())}),
        "in.parquet",
    )
    for name, (test, keys) in itertools.product(
        ["in.csv", "in.parquet"],
        {"v>9": "bde", "v=10": "b", f"v>{big}": "e", "v!=9": "bde", "v<9.5": "a"}.items(),
    ):
        assert "".join(run("top", name, "--key k --format json --where", test).items) == keys


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--where status", "one of = !="),
        ("--where status=>5", "one of = !="),
        ("--where status>5xx", "not a number"),
        ("--where status=500,method=GET", "repeat --where"),
        ("--where path~(", "missing )"),
        ("--where path>5", "line 2: --where path"),
        ("--where code=5", "no column 'code'"),
        ("--prefix 24", "line 2: key '/p/"),
        ("--prefix 33", "up to 32 bits"),
        ("--per 1h", "need --time"),
        ("--time user --per 1h", "line 2: the time"),
        ("--time status --per 1h", "--time-unit"),
        ("--time time --per 0h", "such as 30s"),
        ("--time time --per 1h --zone Mars", "--zone"),
        ("--time time --since noon", "--since: the time 'noon'"),
    ],
)
def test_a_bad_question_gets_one_line(run, flags, message):
    write_log("in.log", 5)
    outcome = run("top in.log --key path", flags)
    assert outcome.code == 2 and message in outcome.err and outcome.err.count("\n") == 1


def test_too_many_periods_are_refused_before_any_is_printed(run):
    Path("in.csv").write_text("k,t\n" + "".join(f"a,{1_800_000_000 + i}\n" for i in range(10_001)))
    outcome = run("top in.csv --key k --time t --per 1s")
    assert "more than 10,000 periods" in outcome.err and not outcome.out


def test_prefix(ask, log):
    network = r"""CASE WHEN client LIKE '%:%' THEN regexp_replace(client, ':\d::1$', '::/48')
        ELSE regexp_replace(client, '\d+$', '0/24') END"""
    assert ask("top in.log --key client --prefix 24,48 --weight bytes").items == totals(
        log, network, "bytes"
    )
    pairs = ask("top in.log --key method --key client --prefix 0,0").items
    assert pairs == totals(log, "method || if(client LIKE '%:%', '|::/0', '|0.0.0.0/0')")


@pytest.mark.parametrize(
    ("flags", "zone", "start"),
    [
        ("--per 1h", "UTC", HOUR),
        ("--per 1h --zone Europe/Oslo", "UTC", HOUR),
        ("--per 1d --zone Europe/Oslo", "Europe/Oslo", "date_trunc('day', time)"),
        ("--per 1h --zone Asia/Kolkata", "Asia/Kolkata", HOUR),
        ("--per 1w", "UTC", "date_trunc('week', time)"),
        ("--per 1mo --zone Europe/Oslo", "Europe/Oslo", "date_trunc('month', time)"),
    ],
)
def test_per(ask, log, flags, zone, start):
    log.execute(f"SET TimeZone = '{zone}'")
    lines = Path("in.log").read_text().splitlines(keepends=True)
    Path("in.log").write_text("".join(random.Random(0).sample(lines, len(lines))))
    outcome = ask("top in.log --key path --weight bytes --where status<500 --time time", flags)
    assert printed(outcome) == by_period(log, start, weight="bytes", where="status < 500")


def test_each_periods_changes_include_those_around_a_gap(ask, log):
    hours = by_period(log, HOUR)
    lines = Path("in.log").read_text().splitlines(keepends=True)
    Path("in.log").write_text("".join(line for line in lines if "25/Oct/2026:07" not in line))
    hours["2026-10-25T06:00:00Z"] = {}
    changes = {
        name: {key: change for key in {*old, *new} if (change := new.get(key, 0) - old.get(key, 0))}
        for (_, old), (name, new) in itertools.pairwise(hours.items())
    }
    assert printed(ask("diff in.log --key path --time time --per 1h")) == changes


def test_a_window_and_a_range_go_by_the_rows_times(ask, log):
    recent = ask("top in.log --key path --time time --window 150m")
    inside = totals(log, "path", where="time > (SELECT max(time) FROM t) - INTERVAL 150 MINUTE")
    assert recent.items == inside and json.loads(recent.out)["rows"]["counted"] == sum(
        inside.values()
    )
    ranged = ask(
        "top in.log --key path --time time --since 2026-10-25 --until 2026-10-25T05:00",
        "--zone Europe/Oslo",
    )
    assert ranged.items == totals(
        log, "path", where="epoch(time) >= 1792879200 AND epoch(time) < 1792900800"
    )


def test_tables_and_csv_name_each_period(run, log):
    command = "top in.log --key method --time time --per 1d -k 1"
    assert run(command, "--zone Europe/Oslo").out.count("T00:00:00+0") == 3
    assert [row[:11] for row in run(command, "--format csv").out.split()] == [
        "start,key,v",
        "2026-10-24T",
        "2026-10-25T",
        "2026-10-26T",
    ]


@pytest.mark.parametrize(
    "written",
    [
        "2026-02-03T10:59:59.999999999Z",
        "2026-02-03 11:30:00,5 +0100",
        "2026-02-03T10:00",
        "2026/02/03 10:15:00",
        "2026-02-03 10:00:00 UTC",
        "20260203T100000Z",
        "[03/Feb/2026:05:00:00 -0500]",
        "1770116399.9999999",
        "1770112800000",
        "1770112800000000",
        "1770116399999999999",
    ],
)
def test_ways_to_write_a_time(run, written):
    Path("in.tsv").write_text(f"k\tt\na\t{written}\n")
    outcome = run("top in.tsv --key k --time t --per 1h --format json")
    assert printed(outcome) == {"2026-02-03T10:00:00Z": {"a": 1}}


def test_arrows_times_and_a_local_time_that_comes_twice(run):
    when = datetime.datetime(2026, 10, 25, 2, 30)
    columns = {
        "k": ["a"],
        "ns": pa.array([when], pa.timestamp("ns", "UTC")),
        "local": [when],
        "day": [when.date()],
        "s": [7200.5],
    }
    pyarrow.parquet.write_table(pa.table(columns), "in.parquet")
    command = "top in.parquet --key k --per 1h --format json --time"
    for flags, start in {
        "ns": "2026-10-25T02",
        "day --per 1d": "2026-10-25T00",
        "s --time-unit s": "1970-01-01T02",
        "local --zone Europe/Oslo --odd-rows keep": "2026-10-25T00",
    }.items():
        assert list(printed(run(command, flags))) == [f"{start}:00:00Z"]
    assert "comes twice" in run(command, "local --zone Europe/Oslo").err


def test_the_native_reader_of_times_agrees_with_pythons():
    rng, texts = random.Random(0), []
    for _ in range(4000):
        when = datetime.datetime(1, 1, 2) + datetime.timedelta(days=rng.uniform(0, 3.6e6))
        text = rng.choice(
            [
                f"{when.isoformat()}+05:30",
                str(when),
                f"{when:%d/%b/%Y:%H:%M:%S} -0800",
                str(rng.random() * 1e12),
            ]
        )
        at = rng.randrange(2 * len(text))
        texts.append(text[:at] + rng.choice("0369:- ") * (at < len(text)) + text[at + 1 :])
    cells, parts = Ragged.of_items([text.encode() for text in texts]), np.zeros((3, 4000), np.int64)
    extension.native.parse_times(cells.offsets, cells.data, parts)
    read = np.flatnonzero(parts[2])
    assert len(read) > 2000 and [tuple(parts[:, i]) for i in read] == [
        time_forms.read(texts[i]) for i in read
    ]
