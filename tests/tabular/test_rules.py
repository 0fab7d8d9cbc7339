"""The three rules for reading: no silent guess, every row accounted for, one key for one value."""

import datetime
import decimal
import io
import json
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

from gpu_sparse._base import extension
from gpu_sparse._tabular.formats import json_arrow

FOLDER = Path(__file__).with_name("doubtful")
CASES = json.loads((FOLDER / "cases.json").read_text())
#: The cases that are refused, with what the message must name. All others give their totals.
REFUSALS = {
    "shifted-log": "--key client",
    "shifted-log-3": "--odd-rows",
    "shifted-log-4": "--odd-rows",
    "nul-start": "NUL",
    "absent-column": "no row could be read",
    "scaled-bytes": "a unit",
    "comma-millis": "--delimiter",
    "open-quote-3": "a quote",
    "tail-banner": "a banner",
    "rule-line": "a rule line",
    "row-like-header": "the header again",
    "row-like-header-3": "the header again",
    "row-like-header-4": "the header again",
    "mixed-folder": "mixes Parquet files",
    "two-possible-headers": "--header-line",
}
BLANKS = "--no-header --delimiter whitespace "
KEYED = "--key item --weight n "


@pytest.fixture(params=["native", "python"])
def exact(top, request, monkeypatch):
    if request.param == "python":
        monkeypatch.setattr(extension, "native", None)
    return lambda contents, flags, name="in.log": top(contents, flags, name, "--device numpy")


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_each_case(case, run, monkeypatch):
    monkeypatch.chdir(FOLDER)
    outcome = run(*map(Path, case["args"]), "--format json")
    if named := REFUSALS.get(case["name"]):
        assert case["may_refuse"] and outcome.code == 2 and named in outcome.err
        assert outcome.err.count("\n") == 1
    else:
        assert outcome.items == case["expected"] and json.loads(outcome.out)["exact"]


def line(client="192.0.2.1", user="-", size=5):
    return f'{client} - {user} [03/Feb/2026:10:00:01 +0000] "GET /a HTTP/1.1" 200 {size}\n'


#: A file, its flags, and the totals with --odd-rows skip and with --odd-rows keep.
ODD = [
    (line() * 2 + line(user="a b c"), BLANKS + "--key 7", {"200": 2}, {"200": 2, "+0000]": 1}),
    (line() + line("::1, ::2"), BLANKS + "--key 1", {"192.0.2.1": 1}, {"192.0.2.1": 1, "::1,": 1}),
    (
        line() * 2 + "tail: cut\n",
        BLANKS + "--key 1",
        {"192.0.2.1": 2},
        {"192.0.2.1": 2, "tail:": 1},
    ),
    (
        "3 tea\n2 green tea\n1 tea\n",
        BLANKS + "--key 2 --weight 1",
        {"tea": 4},
        {"tea": 4, "green": 2},
    ),
    ("item n m\na 1 2\nb 3\n", KEYED + "--delimiter whitespace", {"a": 1}, {"a": 1, "b": 3}),
    ("a 1 7\nb 2 000 7\na 2 7\n", BLANKS + "--key 1 --weight 2", {"a": 3}, {"a": 3, "b": 2}),
    ("a 900\nb 2.5 KiB\n", BLANKS + "--key 1 --weight 2", {"a": 900}, {"a": 900, "b": 2.5}),
    ("a 5 GB\nb 7 MB\n", BLANKS + "--key 1 --weight 2", {"a": 5}, {"a": 5, "b": 7}),
    (
        "2026-02-03 10:00:00 WARN slow\n2026-02-03 10:00:01 WARN x y\n  at a b(c)\n",
        BLANKS + "--key 3",
        {"WARN": 2},
        {"WARN": 2, "b(c)": 1},
    ),
    ("item\n-----\na\n(1 row)\n", "--key item", {"a": 1}, {"a": 1, "-----": 1, "(1 row)": 1}),
    ("item|x\na|b\n====|====\n", "--key item", {"a": 1}, {"a": 1, "====": 1}),
    ("a\n==> b.txt <==\na\n", "", {"a": 2}, {"a": 2, "==> b.txt <==": 1}),
    ("item\nOslo\nitem\nOslo\n", "--key item", {"Oslo": 2}, {"Oslo": 2, "item": 1}),
]


@pytest.mark.parametrize(("contents", "flags", "skipped", "kept"), ODD, ids=lambda v: repr(v)[:24])
def test_a_row_with_two_readings_is_refused_until_a_flag_settles_it(
    exact, contents, flags, skipped, kept
):
    refused = exact(contents, flags)
    assert refused.code == 2 and "--odd-rows" in refused.err
    assert exact(contents, flags + " --odd-rows skip").items == skipped
    assert exact(contents, flags + " --bad-rows skip").items == skipped
    assert exact(contents, flags + " --odd-rows keep").items == kept


PLAIN = [
    (line() + line(user="a b"), BLANKS + "--key 1", {"192.0.2.1": 2}),
    (line() + line("::1", size="-") + line()[:-1] + ' "-" "x y"\n', BLANKS + "--key 7", {"200": 3}),
    ("ann 5 M\nbob 3 F\nann 1 M\n", BLANKS + "--key 1 --weight 2", {"ann": 6, "bob": 3}),
    ("a 5 MB\nb 7 MB\n", BLANKS + "--key 1 --weight 2", {"a": 5, "b": 7}),
    (
        "USER PID CMD\nroot 1 init\nroot 2 sleep 100\nann 3 sh\n",
        "--delimiter whitespace --key USER --weight PID",
        {"root": 3, "ann": 3},
    ),
    (
        "Feb 3 10:00:01 a cron: ran it\nFeb 3 10:00:02 a sshd: 2 ports\n"
        "Feb 13 10:00:03 b cron: 1 job to go\n",
        BLANKS + "--key 5",
        {"cron:": 2, "sshd:": 1},
    ),
    ("---\n--\n---\n", "", {"---": 2, "--": 1}),
    ("item,note\na,b\nitem,note\na,c\n", "--key item", {"a": 2}),
    ("item,n\n-,-\n-5,1\n", "--key item", {"-": 1, "-5": 1}),
    ('item,n\n"C:\\",1\n"a \\"b\\"",2\n', KEYED, {"C:\\": 1, 'a "b"': 2}),
    ('{"item":"a","n":1}{"item":"a","n":2}\n', KEYED, {"a": 3}),
]


@pytest.mark.parametrize(("contents", "flags", "totals"), PLAIN, ids=lambda v: repr(v)[:24])
def test_a_row_with_one_reading_needs_no_flag(exact, contents, flags, totals):
    assert exact(contents, flags).items == totals


def test_a_second_table_after_a_gap_could_hold_the_header(exact):
    outcome = exact("item,note\nby,hand\n\nitem,colour\na,red\n", "--key item", "in.csv")
    assert "line 1 and line 4 could each be the header" in outcome.err


def test_the_result_accounts_for_every_row(run):
    Path("in.csv").write_text(
        "Sales\nitem,n,m\na,1,1\n#\nitem,n,m\n,2,2\nb,3,\nc,x,1\nd\n---,---,---\ne,1,9\n"
    )
    command = (
        "top in.csv --key item --weight n --weight m --comment # --bad-rows skip --where item!=e"
    )
    causes = {
        "title": 1,
        "comment": 1,
        "header": 1,
        "partly_empty": 1,
        "bad": 2,
        "odd": 1,
        "filtered": 2,
    }
    assert json.loads(run(command, "--format json").out)["rows"] == {
        "read": 10,
        "counted": 1,
        "left_out": causes,
    }
    table = run(command).out
    assert "Rows: 10 read, 1 counted." in table and "--empty zero" in table
    assert run(command, "--format json --empty zero").items == {"b": 3, "a": 2}


@pytest.mark.parametrize(
    ("bad", "name"),
    [
        (b"x" * 2**21 + b",1", "in.csv"),
        (b"x" * 20_000 + b",1", "in.csv"),
        (b"\xff,1", "in.csv"),
        (b"b,inf", "in.csv"),
        (b"b,1\0", "in.csv"),
        (b'{"item":"\\ud800","n":1}', "in.jsonl"),
        (b'{"n":1}', "in.jsonl"),
        (b'{"item":"' + b"x" * 2**21 + b'"}', "in.jsonl"),
    ],
    ids=lambda v: repr(v[:12]),
)
def test_any_bad_row_can_be_skipped_but_not_all_of_them(top, bad, name):
    head, good = (b"item,n\n", b"a,1\n") if name == "in.csv" else (b"", b'{"item":"a","n":1}\n')
    assert top(head + good + bad + b"\n" + good, KEYED, name).code == 2
    outcome = top(None, KEYED + "--bad-rows skip", name)
    assert outcome.items == {"a": 2} and json.loads(outcome.out)["rows"]["read"] == 3
    assert top(head + bad + b"\n", KEYED + "--bad-rows skip", name).code == 2


def test_a_damaged_item_of_an_indented_array_can_be_skipped(exact):
    text = json.dumps([{"item": "a", "n": n} for n in (1, 20, 300)], indent=1)
    assert exact(text.replace("20", "2x"), KEYED + "--bad-rows skip", "in.json").items == {"a": 301}
    assert exact(text[:-9], KEYED + "--bad-rows skip", "in.json").items == {"a": 21}


NOON = datetime.datetime(2026, 2, 3, 12)
OSLO = pa.array([NOON], pa.timestamp("s")).cast(pa.timestamp("ms", "Europe/Oslo"))
#: The spelling of a value, the columns that hold it, and how a text file may write it.
SPELLINGS = {
    "2026-02-03 12:00:00.000000": (
        [pa.array([NOON], pa.timestamp(u)) for u in ("ms", "us", "ns")],
        "2026-02-03T12:00",
    ),
    "2026-02-03 12:00:00.000000Z": (
        [OSLO, OSLO.cast(pa.timestamp("ns", "UTC"))],
        "2026-02-03 07:00:00-05:00",
    ),
    "1970-01-01 00:00:00.000000001": (
        [pa.array([1], pa.timestamp("ns"))],
        "1970-01-01T00:00:00.000000001",
    ),
    "2026-02-03": (
        [pa.array([NOON.date()], kind) for kind in (pa.date32(), pa.date64())],
        "2026-02-03 00:00:00",
    ),
    "12:00:00.000000": (
        [pa.array([NOON.time()], kind) for kind in (pa.time32("ms"), pa.time64("ns"))],
        "12:00:00.000000",
    ),
    "1.5": ([pa.array([decimal.Decimal("1.5")], pa.decimal128(20, s)) for s in (1, 9)], "1.50"),
    "0": ([pa.array([0], pa.decimal128(20, s)) for s in (10, 0)], "0.0"),
    "2026Q1": ([pa.array(pd.Series(pd.period_range("2026", periods=1, freq="Q")))], "2026Q1"),
    "2026-02-02/2026-02-08": (
        [pa.array(pd.Series([pd.Period(NOON, "W")]))],
        "2026-02-02/2026-02-08",
    ),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_equal_values_are_one_key(run, spelling):
    columns, text = SPELLINGS[spelling]
    Path("text.csv").write_text(f"k\n{text}\n")
    for number, column in enumerate(columns):
        pyarrow.parquet.write_table(pa.table({"k": column}), f"{number}.parquet")
    files = sorted(Path().iterdir())
    assert run("top", *files, "--key k --format json").items == {spelling: len(files)}


def test_times_with_and_without_a_zone_are_not_matched(run):
    pyarrow.parquet.write_table(pa.table({"k": OSLO}), "zoned.parquet")
    pyarrow.parquet.write_table(pa.table({"k": [NOON]}), "local.parquet")
    Path("local.csv").write_text(f"k\n{NOON}\n")
    for other in "local.parquet", "local.csv":
        assert "with a zone" in run("diff zoned.parquet", other, "--key k").err


def test_whole_decimals_intervals_and_views_are_keys(run):
    views = pa.DictionaryArray.from_arrays([0, 0], pa.array([b"\1"], pa.binary_view()))
    bins = pa.array(pd.Series(pd.cut([1, 2], [0, 5])).astype("interval[int64]"))
    table = pa.table({"d": pa.array([7, 7], pa.decimal128(9, 2)), "v": views, "b": bins})
    with pa.ipc.new_file("in.arrow", table.schema) as writer:
        writer.write_table(table)
    assert run("top in.arrow --format json --key d --keys index").items == {"7": 2}
    assert run("top in.arrow --format json --key v --keys bytes").items == {"01": 2}
    assert run("top in.arrow --format json --key b").items == {"(0, 5]": 2}


def test_a_container_is_read_as_what_it_is_or_named(run):
    with tarfile.open("in.tar.xz", "w:xz") as archive:
        for name in "./a.csv", "b/c.csv", "._a.csv":
            member = tarfile.TarInfo(name)
            member.size = 7
            archive.addfile(member, io.BytesIO(b"item\na\n"))
    assert run("top in.tar.xz --key item --format json").items == {"a": 2}
    for name, mark in (
        ("Iceberg", "metadata/v1.metadata.json"),
        ("Hudi", ".hoodie/1.commit"),
        ("Delta", "_delta_log/00000000000000000007.json"),
    ):
        Path(name, mark).parent.mkdir(parents=True)
        Path(name, mark).write_text("{}")
        pyarrow.parquet.write_table(pa.table({"item": ["a"]}), f"{name}/old.parquet")
        assert f"{name} table" in run("top", name, "--key item").err
    Path("in.db").write_bytes(b"SQLite format 3\0" + bytes(99))
    assert "SQLite" in run("top in.db").err


@pytest.mark.parametrize(
    "odd",
    [
        '{"a":{"k":7},"n":1}',
        '{"a":{"K":"x"},"n":1}',
        '{"a.k":"y","n":1}',
        '{"a":{"k":" k1 "},"n":"2"}',
        '{"n":3}',
        '{"a":{"k":"x"},"n":NaN}',
        '{"a":{"k":"k1\\u00a0"},"n":1}',
        '{"a":{"k":"x"},"n":9007199254740993}',
        '{"a":{"k":"x"},"n":0.5}',
        '{"a":{"k":["x"]},"n":1}',
        "null",
        "",
        '{"a":',
    ],
)
def test_arrows_json_reader_agrees_with_the_plain_one(top, monkeypatch, odd):
    rng, used, read_block = np.random.default_rng(0), [], json_arrow.read_block
    rows = [
        json.dumps({"a": {"k": f"k{rng.integers(5)}"}, "n": int(rng.integers(9))})
        for _ in range(900)
    ]
    flags = "--key a.k --weight n --bad-rows skip --empty skip"
    monkeypatch.setattr(
        json_arrow, "read_block", lambda *given: used.append(read_block(*given)) or used[-1]
    )
    assert top("\n".join(rows), flags, "in.jsonl", "").code == 0 and used[0]
    quick = top("\n".join([*rows[:800], odd, *rows[800:]]), flags, "in.jsonl", "")
    monkeypatch.setattr(json_arrow, "read_block", lambda *given: None)
    assert quick.out and quick == top(None, flags, "in.jsonl", "")
