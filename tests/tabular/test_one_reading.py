"""Filters, times and web logs: a column is read one way, or the run says why not."""

import collections
import csv
import datetime
import ipaddress
import json
import random
import time
import zoneinfo

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet
import pytest

import gpu_sparse as gs
from gpu_sparse._cli import main
from gpu_sparse._tabular.periods import Periods
from gpu_sparse._tabular.rows import zones
from gpu_sparse._tabular.spec import Filter

NINE = "2026-02-03T09:00:00Z"


@pytest.fixture
def top(tmp_path, monkeypatch, capsys):
    """Runs `top` on some files, and gives its totals, by period if it has any; or its error."""
    monkeypatch.chdir(tmp_path)

    def run(files, *flags):
        for name, text in files.items():
            if text is not None:
                (tmp_path / name).write_bytes(text.encode(errors="surrogateescape"))
        code = main(["top", *files, "-k", "1000", "--format", "json", *flags])
        out, err = capsys.readouterr()
        if code:
            return err
        lists = {
            document.get("start"): {item["key"]: item["value"] for item in document["items"]}
            for document in map(json.loads, out.splitlines())
        }
        return lists.get(None, lists)

    return run


def column(*cells):
    """A CSV file whose keys are the numbers of its rows."""
    return {"in.csv": "k,c\n" + "".join(f'{i},"{cell}"\n' for i, cell in enumerate(cells))}


def kept(top, cells, where):
    found = top(column(*cells), "--key", "k", "--where", where)
    return found if isinstance(found, str) else [cells[int(i)] for i in sorted(found, key=int)]


MONEY = ["$5", "(5)", "1 200", "5.00", "$1,200.00", "", "NA", "0"]
CLIENTS = ["192.0.2.1", "::ffff:192.0.2.1", "192.0.2.9:443", "[2001:DB8::0:1]:80", "fe80::1%eth0"]
CLIENTS += ["192.0.3.0", "-", "localhost", "192.0.2.0/24"]


@pytest.mark.parametrize(
    ("cells", "where", "expected"),
    [
        (MONEY, "c=5", ["$5", "5.00"]),
        (MONEY, "c=$5", ["$5", "5.00"]),
        (MONEY, "c=(5)", ["(5)"]),
        (MONEY, "c>=1 200", ["1 200", "$1,200.00"]),
        (MONEY, "c in -5, 0", ["(5)", "0"]),
        (MONEY, "c not in (5,1200)", ["(5)", "0"]),
        (["12e345", "99e999", "1.2e346"], "c=12e345", ["12e345", "1.2e346"]),
        (["12e345", "99e999"], "c>12e345", ["99e999"]),
        (["0x10", "16.0", "17"], "c=16", ["0x10", "16.0"]),
        (["1e-999", "0"], "c=0", ["0"]),
        (["a,b", "c", "d"], "c in 'a,b',d", ["a,b", "d"]),
        (["True", "false"], "c=true", ["True"]),
        (CLIENTS, "c=192.0.2.1", CLIENTS[:2]),
        (CLIENTS, "c=192.0.2.0/24", [*CLIENTS[:3], "192.0.2.0/24"]),
        (CLIENTS, "c!=192.0.2.0/24", [*CLIENTS[3:6], "localhost"]),
        (CLIENTS, "c in 2001:db8::1,fe80::/10", CLIENTS[3:5]),
        (["192.0.2.9", "192.0.2.10", "192.0.2.100"], "c>192.0.2.9", ["192.0.2.10", "192.0.2.100"]),
        (["2026-02-03T10:00:00+01:00", "soon"], f"c={NINE}", ["2026-02-03T10:00:00+01:00"]),
        (["200", "2xx"], "c=2xx", ["2xx"]),
        (["200", "404"], "c='2xx'", []),
    ],
)
def test_a_filter_reads_cells_as_keys_and_weights_are_read(top, cells, where, expected):
    assert kept(top, cells, where) == expected


@pytest.mark.parametrize(
    ("cells", "where", "problem"),
    [
        (["200", "-", "404"], "c!=2xx", "holds numbers, and '2xx' is not one"),
        (["200", "404"], "c=500,502", "'c in 500,502' takes a list"),
        (["200", "404"], "c in 200,2xx", "'2xx' is not one"),
        (["192.0.2.1", "::1"], "c=192.0.2.*", "holds addresses"),
        (["192.0.2.1", "::1"], "c!=192.0.2.0/33", "holds addresses"),
        (["900", "20000"], "c>10k", "is not a number, a time or an address"),
        (["€5"], "c=$5", "in € cannot be"),
        (["2026-02-03"], "c>2026-02-03T10:00", "no time of day"),
    ],
)
def test_a_value_that_no_cell_could_equal_is_an_error(top, cells, where, problem):
    error = kept(top, cells, where)
    assert problem in error
    assert "quotes" not in error


def test_a_filter_of_many_spaces_is_parsed_in_linear_time():
    blanks, start = " " * 300_000, time.process_time()
    assert Filter.parse(f"{blanks}a{blanks}={blanks}b,{blanks}c{blanks}").column == "a"
    with pytest.raises(ValueError, match="takes a column"):
        Filter.parse(blanks)
    assert Filter.parse("logged in at>3") == ("logged in at", ">", "3", False)
    assert time.process_time() - start < 60  # quadratic time would take hours


def log(*rests, start="192.0.2.1 - - [03/Feb/2026:09:05:07 +0000]"):
    return {"in.log": "".join(f'{start} "GET /{i} HTTP/1.1" {r}\n' for i, r in enumerate(rests))}


def test_a_logs_dash_is_empty_and_a_tables_is_text(top):
    lines = log('200 1 "-" "a"', '200 2 "b" "a"')
    for where, expected in ("referer=", "/0"), ("referer=-", "/0"), ("referer!=", "/1"):
        assert top(lines, "--key", "path", "--where", where) == {expected: 1}
    assert top(lines, "--key", "path", "--key", "referer", "--empty", "skip") == {"/1|b": 1}
    assert top(lines, "--key", "referer", "--empty", "skip") == {"b": 1}
    assert kept(top, ["-", "", "a"], "c=") == [""]


def test_empty_skip_covers_times(top):
    rows = {"in.csv": f"k,t\na,{NINE}\nb,\nc,-\n"}
    assert top(rows, "--key=k", "--time=t", "--per=1h", "--empty=skip") == {NINE: {"a": 1}}


@pytest.mark.parametrize("order", [1, -1])
def test_a_row_that_a_filter_drops_cannot_stop_the_run(top, order):
    filters = ["--where=n>5", "--where=kind=a"][::order]
    rows = {"in.csv": "k,kind,n,w\nx,a,9,1\ny,b,many,1\n\udcff,b,9,1\nz,b,9,heavy\n"}
    assert top(rows, "--key=k", "--weight=w", *filters) == {"x": 1}
    rows = {"in.jsonl": '{"k":"x","kind":"a","n":9}\n{"k":{"deep":1},"kind":"b","n":9}\n'}
    assert top(rows, "--key=k", *filters) == {"x": 1}
    assert "line 2: 'k' holds a list or an object" in top(rows, "--key=k", "--where=n>5")


def test_prefix_takes_ports_and_zones_and_one_choice_of_columns(top):
    flags = "--key=a", "--key=b", "--prefix=24"
    rows = {"a.csv": "a,b\n" + "-,x\n" * 200 + "192.0.2.1:80,x\n[fe80::1%en0]:1,y\n"}
    assert top(rows, *flags) == {"-|x": 200, "192.0.2.0/24|x": 1, "fe80::/64|y": 1}
    assert "only some rows of 'b'" in top(rows | {"b.csv": "a,b\n192.0.2.1,192.0.2.2\n"}, *flags)


@pytest.mark.parametrize(
    "written",
    [
        "[03/Feb/2026:09:05:07.482]",
        "[03/Feb/2026:10:05:07 +0100]",
        "Tue, 03 Feb 2026 09:05:07 GMT",
        "2026-02-03 10:35:07.5 +0130 CET m=+0.001",
        "2026-02-03T10:05:07.123+01:00[Europe/Oslo]",
        "Tue Feb 03 09:05:07 UTC 2026",
        "Tue Feb  3 09:05:07.123456 2026",
        "Feb 3, 2026 9:05:07\u202fAM",
        "03-Feb-2026 09:05:07,123",
        "2026/2/3 9:05",
        "2026-02-02 11:05:07 PM -10:00",
        "2026-02-03 12:05 am -0900",
        "20260203090507",
        "202602030905",
        "1.770109507250E9",
        "1.77010950725e+12",
    ],
)
def test_the_times_that_logs_have(top, written):
    assert top(column(written), "--key=k", "--time=c", "--per=1h") == {NINE: {"0": 1}}


@pytest.mark.parametrize(
    ("written", "problem", "pattern"),
    [
        ("03/02/2026 09:05", "day or its month first", "%d/%m/%Y %H:%M"),
        ("2026020309", "could be an epoch", "%Y%m%d%H"),
        ("26.02.03 09h05", "no known form", "%y.%m.%d %Hh%M"),
        ("[03/Feb/2026:09:05:07", "no known form", "[%d/%b/%Y:%H:%M:%S"),
        ("2026-02-03 09:05 EST", "no known form", "%Y-%m-%d %H:%M EST"),
    ],
)
def test_a_time_with_two_readings_asks_for_a_pattern(top, written, problem, pattern):
    flags = "--key=k", "--time=c", "--per=1h"
    error = top(column(written), *flags)
    assert problem in error
    assert "--time-format" in error
    assert top(column(written), *flags, f"--time-format={pattern}") == {NINE: {"0": 1}}


def test_one_late_row_settles_the_order_of_day_and_month(top):
    early = "a,02/03/2026 09:05\n" * 300_000
    for last, month in ("13/03/2026", "03"), ("03/13/2026", "02"):
        found = top({"in.csv": f"k,t\n{early}b,{last} 09:05\n"}, "--key=k", "--time=t", "--per=1mo")
        assert found[f"2026-{month}-01T00:00:00Z"]["a"] == 300_000
    both = column("13/03/2026 09:05", "03/13/2026 09:05")
    assert "line 3" in top(both, "--key=k", "--time=c", "--per=1d")


def test_a_date_needs_its_time_of_day_for_hours(top):
    rows = {"in.csv": "k,d,t\na,20260203,09:05:07\n"}
    assert top(rows, "--key=k", "--time=d", "--time=t", "--per=1h") == {NINE: {"a": 1}}
    assert top(rows, "--key=k", "--time=d", "--per=1d") == {"2026-02-03T00:00:00Z": {"a": 1}}
    for finer in "--per=12h", f"--since={NINE}", "--window=1h":
        assert "no time of day" in top(rows, "--key=k", "--time=d", finer)


@pytest.mark.parametrize(
    "name", ["Pacific/Chatham", "America/New_York", "Australia/Lord_Howe", "America/St_Johns"]
)
def test_zones_follow_zoneinfo_and_periods_have_no_gaps_or_overlaps(name):
    zone = zoneinfo.ZoneInfo(name)
    for year in 2010, 2026, 2041:
        start = int(datetime.datetime(year, 1, 1, tzinfo=datetime.UTC).timestamp())
        seconds = start + 300 * np.arange(365 * 288)
        offsets = zones.offsets(seconds * 10**6, name) // 10**6
        changes = np.flatnonzero(np.diff(offsets))
        assert len(changes) == 2
        for near in (seconds[at - 400 : at + 400] for at in changes):
            local = [datetime.datetime.fromtimestamp(s, zone) for s in near.tolist()]
            expected = [each.utcoffset().total_seconds() * 10**6 for each in local]
            assert zones.offsets(near * 10**6, name).tolist() == expected
            for length in "15m", "1h", "3h", "1d":
                periods = Periods.parse(length, name)
                starts = periods.starts(near * 10**6)
                assert (np.diff(starts) >= 0).all()
                assert (starts <= near * 10**6).all()
                distinct = np.unique(starts).tolist()
                assert list(map(periods.after, distinct[:-1])) == distinct[1:], length


def test_web_logs_vary(top):
    lines = log(
        '200 7 0.25 "r" "a"',
        '200 7 "r" 0.5 "a" "x" 9',
        start="www:443 ::1 - - [2026-02-03T10:05:07+01:00]",
    )
    keys = "--key=host", "--key=client", "--key=referer", "--key=agent"
    assert top(lines, *keys, "--time=time", "--per=1h") == {NINE: {"www:443|::1|r|a": 2}}
    assert top(log('200 7 "r" "a" "x" 0.25'), "--key=path", "--weight=12") == {"/0": 0.25}
    quotes = log(r'200 7 "-" "say \x22hi\x22 \x5C"', r'200 7 "-" "say \"hi\" \\"')
    assert top(quotes, "--key=agent") == {'say "hi" \\': 2}
    assert top({"in.jsonl": '{"a":["x"]}\n{"a":"x"}\n'}, "--key=a") == {"x": 2}


def test_an_unused_column_of_128_bit_integers_is_ignored(tmp_path):
    frame = pl.DataFrame({"k": ["a", "b"], "wide": pl.Series([1, 2**100], dtype=pl.Int128)})
    frame.write_parquet(tmp_path / "in.parquet")
    for source in frame, tmp_path / "in.parquet":
        assert gs.top(source, key="k").to_dict() == {"a": 1, "b": 1}
    with pytest.raises(ValueError, match="128-bit"):
        gs.top(tmp_path / "in.parquet", key="wide")


NETWORK = ipaddress.ip_network("10.0.1.0/24")
FILTERS = {
    "http.status>=404": lambda row: row["status"] is not None and row["status"] >= 404,
    "http.status not in 200,500": lambda row: row["status"] not in (None, 200, 500),
    "http.status='500'": lambda row: row["status"] == 500,
    "http.status=": lambda row: row["status"] is None,
    "ok=True": lambda row: row["ok"],
    "ok=0": lambda row: not row["ok"],
    "cost!=0.25": lambda row: row["cost"] != 0.25,
    "client!=10.0.1.0/24": lambda row: ipaddress.ip_address(row["client"]) not in NETWORK,
    "k in a,c": lambda row: row["k"] in "ac",
    "t<2026-10-25T02:00:00+01:00": lambda row: row["t"].timestamp() < 1792890000,
}


def write_all(rows, folder):
    """The same rows in each format. In JSON, a dotted name is nested in only some rows."""
    flat = [{"http.status" if n == "status" else n: v for n, v in row.items()} for row in rows]
    with (folder / "in.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, flat[0])
        writer.writeheader()
        writer.writerows(flat)
    nested = [row | {"http": {"status": row["status"]}} for row in rows[:-5]] + flat[-5:]
    lines = (json.dumps(row, default=datetime.datetime.isoformat) for row in nested)
    (folder / "in.jsonl").write_text("\n".join(lines) + "\n")
    pyarrow.parquet.write_table(pa.Table.from_pylist(flat), folder / "in.parquet")
    return "in.csv", "in.jsonl", "in.parquet"


@pytest.mark.parametrize("seed", range(8))
def test_filters_and_periods_agree_with_python_in_every_format(top, tmp_path, seed):
    rng, oslo = random.Random(seed), zoneinfo.ZoneInfo("Europe/Oslo")
    start = datetime.datetime(2026, 10, 24, tzinfo=datetime.UTC)
    rows = [
        {
            "k": rng.choice("abcd"),
            "n": rng.randrange(1, 99),
            "status": rng.choice([200, 404, 500, None]),
            "ok": rng.random() < 0.5,
            "cost": rng.randrange(4) / 4,
            "client": f"10.0.{rng.randrange(3)}.{rng.randrange(256)}",
            "t": start + datetime.timedelta(seconds=rng.randrange(200_000)),
        }
        for _ in range(600 if seed % 2 else 40)  # long JSON goes through Arrow
    ]
    names = write_all(rows, tmp_path)
    for where in FILTERS:
        chosen, expected = [where, *rng.sample(sorted(FILTERS), seed % 3 // 2)], {}
        for row in rows:
            if all(FILTERS[each](row) for each in chosen):
                day = row["t"].astimezone(oslo).replace(hour=0, minute=0, second=0, fold=0)
                name = f"{day.astimezone(datetime.UTC):%Y-%m-%dT%H:%M:%SZ}"
                expected.setdefault(name, collections.Counter())[row["k"]] += row["n"]
        flags = ["--key=k", "--weight=n", "--time=t", "--per=1d", "--zone=Europe/Oslo"]
        for name in names:
            assert top({name: None}, *flags, *(f"--where={w}" for w in chosen)) == expected, name
