"""`top` and `diff` without a scheme: exact totals, the sketch after them, and the second pass."""

import csv
import gzip
import io
import json
import random
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest

from gpu_sparse._base import extension
from gpu_sparse._tabular import inputs, streams

from support import counts

KEYED = "--key item --weight n --format json"


def delimited(mark, **options):
    def write(rows):
        text = io.StringIO()
        csv.writer(text, delimiter=mark, **options).writerows([("note", "item", "n"), *rows])
        return text.getvalue().encode()

    return write


def escaped(cell):
    return '"' + str(cell).replace("\\", "\\\\").replace('"', '\\"') + '"'


def lines(start, form):
    return lambda rows: "".join([start, *(form(*row) + "\n" for row in rows)]).encode()


def objects(rows):
    return [{"note": note, "item": item, "n": n} for note, item, n in rows]


def parquet(rows):
    sink = io.BytesIO()
    pyarrow.parquet.write_table(pa.Table.from_pylist(objects(rows)), sink, row_group_size=100)
    return sink.getvalue()


ANY = 'ab é"\\,;|#\t\n'
#: A file's name, the characters that its cells may hold, how to write it, and its flags.
DIALECTS = {
    "csv": ("in.csv", ANY, delimited(","), ""),
    "quoted csv": ("in.csv", ANY, delimited(";", quoting=csv.QUOTE_NONNUMERIC), ""),
    "utf-16": ("in.csv", ANY, lambda rows: delimited("|")(rows).decode().encode("utf-16"), ""),
    "gzip": ("in.csv.gz", ANY, lambda rows: gzip.compress(delimited(",")(rows)), ""),
    "quoted tsv": ("in.tsv", ANY.replace("\t", ""), delimited("\t", lineterminator="\n"), ""),
    "plain tsv": ("in.tsv", ANY[:-2], lines('note\titem\tn\n"\tx\t0\n', "{}\t{}\t{}".format), ""),
    "zeek": (
        "in.log",
        "ab é,;|",
        lines("#path\tx\n#fields\tnote\titem\tn\n", "{}\t{}\t{}".format),
        "",
    ),
    "log": (
        "in.log",
        ANY[:-1],
        lines("note item n\n", lambda *row: " {}\t {} {} more".format(*map(escaped, row))),
        "--delimiter whitespace",
    ),
    "json lines": (
        "in.jsonl",
        ANY,
        lambda rows: "\n".join(map(json.dumps, objects(rows))).encode(),
        "",
    ),
    "json array": (
        "in.json",
        ANY,
        lambda rows: json.dumps(objects(rows), ensure_ascii=False).encode(),
        "",
    ),
    "parquet": ("in.parquet", ANY, parquet, ""),
}


@pytest.mark.parametrize("dialect", DIALECTS)
def test_random_tables_give_their_exact_totals(run, dialect, monkeypatch):
    name, alphabet, write, flags = DIALECTS[dialect]
    for seed, memory in enumerate(["1MB", "3kB", "1MB", "4kB"]):
        rng = random.Random(f"{dialect} {seed}")
        monkeypatch.setattr(streams, "BLOCK_BYTES", rng.choice([64, 500, 4000]) if seed else 2**20)
        words = [
            "".join(rng.choices(alphabet, k=rng.choice([1, 3, 9, 300 if i < 2 else 5]))).strip()
            or "z"
            for i in range(150)
        ]
        rows = [
            (*rng.choices(words, k=2), rng.randint(-999, 999) / rng.choice([1, 4 ** (seed // 2)]))
            for _ in range(300)
        ]
        rows = [(note, item, n if seed > 1 else int(n)) for note, item, n in rows]
        Path(name).write_bytes(write(rows))
        outcome = run("top", name, KEYED, flags, "-k 200 --capacity 200 --memory", memory)
        assert outcome.items == counts([row[1] for row in rows], [row[2] for row in rows]), seed
        document = json.loads(outcome.out)
        assert document["exact"] and document["method"] == (
            "counted" if memory == "1MB" else "recounted"
        )


@pytest.fixture
def tail(run):
    """Two days with more keys than a small sketch can hold, and their exact totals."""
    days = []
    for seed, name in enumerate(["a.csv", "b.csv"]):
        keys = [f"k{key}" for key in np.random.default_rng(seed).zipf(1.2, 30_000)] + [
            "new"
        ] * 900 * seed
        Path(name).write_text("item,n\n" + "".join(f"{key},3\n" for key in keys))
        days.append(counts(keys, [3] * len(keys)))
    return days


SMALL = "--memory 20kB --capacity 100 --key-bytes 8 -k 5"


def test_past_the_budget_a_second_pass_makes_the_listed_values_exact(run, tail):
    outcome, largest = (
        run("top a.csv", KEYED, SMALL),
        sorted(tail[0].items(), key=lambda pair: -pair[1]),
    )
    document = json.loads(outcome.out)
    assert outcome.items == dict(largest[:5]) and document["threshold"] >= largest[5][1]
    assert (document["method"], document["status"]) == ("recounted", "exact")
    assert "second pass counted" in run("top a.csv --key item", SMALL).out


@pytest.mark.parametrize("native", [True, False])
def test_the_recount_proves_a_list_whose_heavy_keys_come_last(run, monkeypatch, native):
    if not native:
        monkeypatch.setattr(extension, "native", None)
    monkeypatch.setattr(streams, "BLOCK_BYTES", 4000)
    heavy = {f"heavy{i}": 300 + i for i in range(5)}
    rows = [
        *heavy,
        *map(str, range(8000)),
        *(key for key, n in heavy.items() for _ in range(n - 1)),
    ]
    Path("a.csv").write_text("\n".join(["item", *rows]))
    Path("b.csv").write_text("item\nheavy0\n")
    flags = "--key item --memory 60kB --format json --device numpy"
    outcome = run("top a.csv -k 5", flags)
    document = json.loads(outcome.out)
    assert outcome.items == heavy and document["exact"] and document["method"] == "recounted"
    outcome = run("diff a.csv b.csv -k 1", flags)
    assert outcome.items == {"heavy4": -304} and json.loads(outcome.out)["exact"]
    # The sixth key is one of thousands that were let go, so nothing shows which it is.
    assert not json.loads(run("top a.csv -k 6", flags).out)["exact"]


@pytest.mark.parametrize("piped", [False, True])
def test_in_one_pass_they_are_estimates_that_say_so(run, tail, piped, monkeypatch):
    Path("a.csv").write_text(Path("a.csv").read_text() + "last,9000\n")
    tail[0]["last"] = 9000
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(Path("a.csv").read_bytes())))
    document = json.loads(run("top", "-" if piped else "a.csv --one-pass", KEYED, SMALL).out)
    assert document["method"] == "sketched" and len(document["items"]) == 5
    assert [i["key"] for i in document["items"] if i["error"]] == ["last"]
    assert all(abs(i["value"] - tail[0][i["key"]]) <= i["error"] for i in document["items"])


@pytest.mark.parametrize("flags", ["-k 5", SMALL])
def test_diff_shows_before_after_and_change(run, tail, flags):
    items = json.loads(run("diff a.csv b.csv", KEYED, flags).out)["items"]
    assert items[0] == {"key": "new", "value": 2700, "error": 0, "before": 0, "after": 2700}
    assert all(
        (i["before"], i["after"]) == tuple(day.get(i["key"], 0) for day in tail) for i in items
    )
    assert run("diff a.csv b.csv --key item", flags).out.split()[:5] == [
        "key",
        "before",
        "after",
        "change",
        "error",
    ]


@pytest.mark.parametrize(
    "flags", ["", "--scheme lean", "--scheme compact --capacity 10", "--memory 1"]
)
def test_ten_thousand_tenths_are_a_thousand(run, flags):
    Path("a.csv").write_text("item,n\ntea,1000\n")
    Path("b.csv").write_text("item,n\n" + "tea,0.1\n" * 10_000)
    outcome = run("diff a.csv b.csv", KEYED, flags)
    assert outcome.items == {} and json.loads(outcome.out)["exact"]


def test_a_file_that_changes_between_the_passes_is_not_called_recounted(run, tail, monkeypatch):
    feed = inputs.feed_here

    def growing(*arguments):
        feed(*arguments)
        Path("a.csv").write_text(Path("a.csv").read_text() + "k1,5\n")

    monkeypatch.setattr(inputs, "feed_here", growing)
    outcome = run("top a.csv", KEYED, SMALL)
    assert json.loads(outcome.out)["method"] == "sketched" and "changed between" in outcome.err


def test_pairs_of_addresses_can_be_sketched_saved_and_added_to(run):
    Path("in.csv").write_text("s,d\n::01,192.0.2.1\n")
    flags = "--key s --key d --keys ip"
    assert run("sketch in.csv -o in.gsk --scheme lean", flags).code == 0
    assert run("top in.gsk in.csv --format json", flags).items == {"::1|192.0.2.1": 2}
    assert "--scheme lean" in run("top in.csv --scheme compact", flags).err
