"""The file of a history: its golden copy, and what is refused."""

import contextlib
import os
import random
import shutil
import sqlite3
from pathlib import Path

import pytest

import gpu_sparse as gs

GOLDEN = Path(__file__).parents[2] / "golden" / "history-1"
RECORD = "--key path --weight bytes --time time"


@pytest.fixture
def golden(run, tmp_path):
    shutil.copytree(GOLDEN, tmp_path, dirs_exist_ok=True)
    return tmp_path / "traffic.db"


def log_totals(lines):
    totals = {}
    for _, path, size in (line.split(",") for line in lines):
        totals[path] = totals.get(path, 0) + int(size)
    return totals


def test_the_golden_history_opens_merges_and_resumes(run, golden):
    lines = Path("traffic.csv").read_text().splitlines()[1:]
    true = log_totals(lines)
    template = gs.TopK(k=5, keys="text", memory=4000)
    with gs.History(golden, template, per="10m", keep={"10m": "1h", "1h": None}) as history:
        assert history.position("feed") == {"offset": 18211}
        whole = history.between() + template
        lower, upper = whole.bounds(list(true))
        assert (lower <= list(true.values())).all() and (list(true.values()) <= upper).all()
        assert whole.total == sum(true.values()) and (lower < upper).any()
        assert whole.recover(1).keys.tolist() == [max(true, key=true.get)]
        with pytest.raises(ValueError, match="inside a period of 1h"):
            history.between("2026-02-03T10:10:00Z", None)
    with Path("traffic.csv").open("a") as log:
        log.write("2026-02-03T12:59:00Z,/new,7\n")
    assert "1 counted" in run("record traffic.csv -o traffic.db", RECORD).err
    assert gs.top(golden).total == sum(true.values()) + 7


def test_the_golden_sketch_with_a_question_opens_and_merges(run, golden):
    lines = Path("traffic.csv").read_text().splitlines()[1:]
    true = log_totals(line for line in lines if int(line.rpartition(",")[2]) > 1400)
    fresh = gs.Sketch(20, keys="text", key_bytes=8, scheme="lean")
    assert (gs.load("question.gsk") + fresh).recover(100).to_dict() == true
    assert "--where 'bytes>1400'" in run("info question.gsk").out


def refuses_and_leaves(run, path, problem):
    before = {file: file.read_bytes() for file in path.parent.iterdir()}
    readers = ["info", "top"] * (problem == "damaged")  # they take other files too
    for command in *readers, f"record traffic.csv {RECORD} --per 10m -o", "series":
        outcome = run(command, path, "/a" * (command == "series"))
        assert outcome.code == 2 and problem in outcome.err, outcome
    with pytest.raises(ValueError, match=problem):
        gs.History(path, gs.TopK(k=5, keys="text", memory=4000), per="10m")
    assert {file: file.read_bytes() for file in path.parent.iterdir()} == before


def altered(path, statement):
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as connection:
        connection.execute(statement)


@pytest.mark.parametrize(
    ("statement", "problem"),
    [
        ("PRAGMA user_version = 2", "newer than the 1"),
        ("PRAGMA application_id = 7", "another program's"),
        ("DROP TABLE spans", "damaged"),
        ("DELETE FROM facts WHERE name = 'template'", "damaged"),
        ("UPDATE periods SET start = start + 600000000", "damaged"),
        ("UPDATE periods SET top_k = substr(top_k, 1, 900)", "damaged"),
        ("UPDATE positions SET value = '0'", "damaged"),
    ],
)
def test_an_altered_file_is_refused(run, golden, statement, problem):
    altered(golden, statement)
    refuses_and_leaves(run, golden, problem)


def test_foreign_and_cut_files_are_refused(run, golden, tmp_path):
    altered(tmp_path / "other.db", "CREATE TABLE notes (text)")
    refuses_and_leaves(run, tmp_path / "other.db", "another program's")
    (tmp_path / "notes.db").write_bytes(b"\0\1" * 999)
    refuses_and_leaves(run, tmp_path / "notes.db", "not a history")
    os.truncate(golden, golden.stat().st_size // 2)
    refuses_and_leaves(run, golden, "damaged")


def test_a_flipped_bit_is_refused_or_harmless(golden):
    def answers():
        with gs.History(golden) as history:
            return history.between().to_bytes(), history.series("/1"), history.position("feed")

    data, expected, rng, refused = golden.read_bytes(), answers(), random.Random(0), 0
    for place in [*range(100), *rng.sample(range(len(data)), 150)]:
        damaged = bytearray(data)
        damaged[place] ^= 1 << rng.randrange(8)
        golden.write_bytes(damaged)
        try:
            assert answers() == expected
        except ValueError:
            refused += 1
            assert golden.read_bytes() == damaged
    assert refused > 50


def test_no_output_replaces_a_history(run, golden):
    data = golden.read_bytes()
    for command in "merge traffic.db", "sketch traffic.csv --key path --top-k":
        assert "this is a history" in run(command, "-o traffic.db").err
    assert golden.read_bytes() == data
