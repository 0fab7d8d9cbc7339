"""`record` counts each row once, whatever happens to its file between runs."""

import collections
import contextlib
import gzip
import json
import os
import random
import sqlite3
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import gpu_sparse as gs
from gpu_sparse._tabular.history.connection import APPLICATION_ID
from gpu_sparse._tabular.record import logs, positions, recorder

T0 = 1_770_112_800
HEADER = "t,k,n\n"
FLAGS = "--key k --weight n --time t --per 1h -o h.db"


def rows(first, stop):
    return "".join(f"{T0 + i},k{i % 7},{i + 1}\n" for i in range(first, stop))


def true(stop):
    totals = collections.Counter()
    for i in range(stop):
        totals[f"k{i % 7}"] += i + 1
    return totals


def append(name, text):
    with Path(name).open("ab") as file:
        file.write(text.encode() if isinstance(text, str) else text)


def make_still(name):
    os.utime(name, (time.time() - 100,) * 2)


def recorded():
    return gs.top("h.db", k=10**6).to_dict()


@pytest.fixture
def record(run):
    def command(files="a.log*", flags=FLAGS):
        outcome = run("record", files, flags)
        assert outcome.code == 0, outcome.err
        return outcome.err

    return command


def test_a_log_that_grows_is_renamed_and_is_compressed(record):
    append("a.log", HEADER + rows(0, 10))
    assert "10 counted" in record() and "Nothing new" in record()
    append("a.log", rows(10, 20))
    Path("a.log").rename("a.log.1")
    append("a.log", HEADER)
    assert "10 counted" in record()
    append("a.log.1", rows(20, 25))
    Path("a.log.2.gz").write_bytes(gzip.compress(Path("a.log.1").read_bytes()))
    append("a.log", rows(25, 30))
    assert "10 counted" in record()
    Path("a.log.1").unlink()
    assert "Nothing new" in record() and recorded() == true(30)


def test_a_copy_that_was_made_before_the_last_rows_were_recorded(record):
    append("a.log", HEADER + rows(0, 300))
    Path("a.copy").write_bytes(Path("a.log").read_bytes()[:-5])
    append("a.log", rows(300, 310))
    record()
    Path("a.copy").rename("a.log.1")
    Path("a.log").write_text(HEADER + rows(310, 320))
    assert "earlier copy" in record() and recorded() == true(320)


@pytest.mark.parametrize("shared", [0, 1, 40, 2000])
def test_files_that_only_begin_alike_are_both_counted(record, shared):
    append("a.csv", HEADER + rows(0, shared) + f"{T0},a,1\n" * 400)
    record("a.csv")
    append("b.csv", HEADER + rows(0, shared) + f"{T0},b,1\n" * (1 + shared // 10))
    assert ("begins like" in record("a.csv b.csv")) == (shared >= 40)
    assert recorded() == true(shared) + true(shared) + collections.Counter(
        a=400, b=1 + shared // 10
    )


def test_a_last_line_waits_for_its_end(record):
    append("a.log", HEADER + f"{T0},a,1\n{T0},b,2")
    assert "last line is not finished" in record() and recorded() == {"a": 1}
    append("a.log", f"5\n{T0},c")
    make_still("a.log")
    assert "not a whole row" in record() and recorded() == {"a": 1, "b": 25}
    append("a.log", ",3")
    make_still("a.log")
    record()
    assert recorded() == {"a": 1, "b": 25, "c": 3}
    append("a.log", f"0\n{T0},d,4\n")
    assert "line 4 was counted before its end" in record()
    Path("b.gz").write_bytes(gzip.compress(f"{HEADER}{T0},e,5".encode()))
    record("b.gz")
    assert recorded() == {"a": 1, "b": 25, "c": 3, "d": 4, "e": 5}


def web_line(i):
    return f'192.0.2.1 - - [03/Feb/2026:10:00:{i % 60:02} +0000] "GET /{i % 5} HTTP/1.1" 200 {i}\n'


def iis(i):
    swapped = i // 20 % 2
    fields = f"#Software: IIS\n#Fields: {'n k t' if swapped else 't k n'}\n" * (not i % 20)
    return fields + (f"{i} /{i % 5} {T0 + i}\n" if swapped else f"{T0 + i} /{i % 5} {i}\n")


KEYED = "--key k --weight n --time t"
FORMATS = {
    "quoted lines": ("\ufefft,k,n\r\n", lambda i: f'{T0 + i},"é\r\n{i % 5},""x""",{i}\r\n', KEYED),
    "carriage returns": ("t,k,n\r", lambda i: f"{T0 + i},k{i % 5},{i}\r", KEYED),
    "json": ("", lambda i: json.dumps({"t": T0 + i, "k": f"é{i % 5}", "n": i}) + "\n", KEYED),
    "web log": ("", web_line, "--key path --weight bytes --time time --where bytes>9"),
    "fields that move": ("", iis, KEYED),
    "cp1252": ("t;k;n\n", lambda i: f"{T0 + i};é{i % 5};{i},5\n", KEYED + " --encoding cp1252"),
    "two weights": (
        HEADER,
        lambda i: f"{T0 + i},k,{i}\n",
        "--key k --weight n --weight t --time t",
    ),
}


@pytest.mark.parametrize("name", FORMATS)
def test_any_cuts_give_what_top_reads_from_the_whole_file(run, record, name, monkeypatch):
    for module in logs, positions:
        monkeypatch.setattr(module, "SEGMENT_BYTES", 500)
    header, line, flags = FORMATS[name]
    data = (header + "".join(map(line, range(100)))).encode("cp1252" if "cp" in name else "utf-8")
    cuts = sorted(random.Random(0).sample(range(len(data)), 20))
    for start, stop in zip([0, 3, 20, *cuts], [3, 20, *cuts, len(data)], strict=True):
        append("a.log", data[max(start, Path("a.log").stat().st_size if start else 0) : stop])
        record("a.log", flags + " --per 1h -o h.db")
    make_still("a.log")
    record("a.log", flags + " -o h.db")
    assert run("top h.db --format json").items == run("top a.log --format json", flags).items


def test_files_that_are_read_whole(run, record):
    table = pa.table({"t": [T0], "k": ["p"], "n": [5]})
    pq.write_table(table, "a.parquet")
    Path("a.json").write_text(json.dumps([{"t": T0, "k": "j", "n": 2}], indent=1))
    Path("a.csv").write_text(f"{HEADER}{T0},u,3\n", "utf-16")
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.write("a.parquet")
        archive.writestr("z.csv", f"{HEADER}{T0},z,1\n")
    record("a.*")
    assert "Nothing new" in record("a.*") and recorded() == {"p": 5, "j": 2, "u": 3, "z": 1}
    append("a.csv", f"{T0},u,3\n".encode("utf-16-le"))
    assert "has grown since it was recorded" in run("record a.csv", FLAGS).err


def test_an_archive_that_is_being_written_waits(run, record, monkeypatch):
    append("a.log", HEADER + rows(0, 5))
    Path("a.log.1.gz").write_bytes(gzip.compress((HEADER + rows(5, 900)).encode())[:900])
    assert "waits for the next run" in record() and recorded() == true(5)
    monkeypatch.setattr(recorder, "STILL_SECONDS", 0)
    assert run("record a.log*", FLAGS).code == 2


def test_a_bad_row_stops_it_and_loses_nothing(run, record):
    append("a.log", HEADER + rows(0, 5))
    record()
    append("a.log", rows(5, 8) + f"{T0},k,many\n" + rows(8, 10))
    outcome = run("record a.log", FLAGS)
    assert outcome.code == 2 and "a.log: line 10: " in outcome.err
    assert "line 10" in record(flags=FLAGS + " --bad-rows skip") and recorded() == true(10)


@pytest.mark.parametrize(
    "flags",
    [
        "--key n --weight n --time t",
        "--key k --time t",
        "--key k --weight n --time t --where n>1",
        "--key k --weight n --time t --ignore-case",
        f"{KEYED} --per 1m",
        f"{KEYED} --keep 1h=1d",
        f"{KEYED} --capacity 5",
        f"{KEYED} --memory 9MB",
        f"{KEYED} --zone Asia/Tokyo",
    ],
)
def test_another_question_is_refused(run, record, flags):
    append("a.log", HEADER + rows(0, 5))
    record()
    append("a.log", rows(5, 9))
    before = Path("h.db").read_bytes()
    assert run("record a.log -o h.db", flags).code == 2 and Path("h.db").read_bytes() == before
    record(flags="--key K --weight n --time t -o h.db")
    assert recorded() == true(9)


@pytest.mark.parametrize(
    "flags", ["--key kk", "--key k --where n=1,2", "--key k --weight k --bad-rows skip"]
)
def test_a_mistaken_first_run_leaves_no_file(run, flags):
    append("a.log", HEADER + rows(0, 5))
    assert run("record a.log --time t --per 1h -o h.db", flags).code == 2
    assert [file.name for file in Path().iterdir()] == ["a.log"]


def test_a_history_whose_making_was_cut_short_is_made_again(record):
    with contextlib.closing(sqlite3.connect("h.db", isolation_level=None)) as connection:
        connection.executescript(
            f"PRAGMA cache_size = 1; BEGIN; PRAGMA application_id = {APPLICATION_ID};"
            " CREATE TABLE t AS SELECT zeroblob(900000)"
        )
        journal = Path("h.db-journal").read_bytes()
        connection.execute("COMMIT")
    Path("h.db-journal").write_bytes(journal)  # as a kill just before the commit's end leaves it
    append("a.log", HEADER + rows(0, 5))
    record()
    assert recorded() == true(5)


def test_a_glob_may_match_the_history(record):
    append("a.log", HEADER + rows(0, 5))
    record("*")
    assert "Nothing new" in record("*")


def test_a_rotated_log_that_was_not_named_gets_a_warning(record):
    append("a.log", HEADER + rows(0, 5))
    record("a.log")
    Path("a.log").rename("a.log.1")
    append("a.log", HEADER + rows(5, 9))
    assert "a.log.1 looks like a rotated log" in record("a.log")


def test_settled_files_are_not_opened_again(record, monkeypatch):
    monkeypatch.setattr(recorder, "_SETTLED_SECONDS", 0)
    Path("a.log.1.gz").write_bytes(gzip.compress((HEADER + rows(0, 5)).encode()))
    append("a.log", HEADER + rows(5, 9))
    record()
    with monkeypatch.context() as patch:
        patch.setattr(recorder, "unpacked", None)
        assert "Nothing new" in record()
    append("a.log", rows(9, 12))
    record()
    assert recorded() == true(12)


def test_a_pipe_has_no_position_and_keeps_the_rows_before_a_bad_one(run):
    command = [sys.executable, "-m", "gpu_sparse", "record", "-", *FLAGS.split()]
    for tail, code in ("", 0), ("oops\n", 2):
        done = subprocess.run(
            command, input=HEADER + rows(0, 5) + tail, text=True, capture_output=True
        )
        assert done.returncode == code and "a pipe has no position" in done.stderr
    assert recorded() == true(5) + true(5)
