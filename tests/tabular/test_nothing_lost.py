"""Saved sketches know what they measured, and folders and pipes lose nothing silently."""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet
import pytest

import gpu_sparse as gs
from gpu_sparse._cli import main
from gpu_sparse._tabular import folder_locks, period_folder, timeline

ROWS = "k,other,n,t\na,x,5,2026-02-03T09:05:00Z\nb,y,2,2026-02-03T10:05:00Z\n"
SKETCH = "sketch in.csv --scheme lean --capacity 10"
HOURLY = f"{SKETCH} --key k --time t --per 1h -o hours"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("in.csv").write_text(ROWS)

    def run(command, code=0):
        actual = main(command.split())
        outcome = capsys.readouterr()
        assert actual == code, outcome.err
        return outcome

    return run


def totals(text):
    return {item["key"]: item["value"] for item in json.loads(text)["items"]}


@pytest.mark.parametrize("kind", ["--scheme lean", "--top-k"])
def test_a_sketch_knows_what_it_measured(run, kind):
    run(f"sketch in.csv {kind} --key k --weight n --where n>1 -o a.gsk")
    assert "measured: --key 'k' --weight 'n' --where 'n>1'" in run("info a.gsk").out
    described = json.loads(run("info a.gsk --format json").out)
    assert described["questions"] == [
        {"key": ["k"], "weight": ["n"], "where": ["n>1"], "prefix": []}
    ]
    assert described["plan"]["scheme"] == "lean"
    assert "it measured --key 'k'" in run("top a.gsk --key other", 2).err
    assert "it measured" in run("top a.gsk --weight other", 2).err
    assert totals(run("top a.gsk --key K --format json").out) == {"a": 5, "b": 2}
    assert "warning" not in run("diff a.gsk in.csv --key k --weight n --where n>1").err
    assert "warning" in run("diff a.gsk in.csv --key k --weight n").err


def test_a_mixture_warns_then_and_in_every_later_answer(run):
    run(f"{SKETCH} --key k -o a.gsk")
    run(f"{SKETCH} --key other -o b.gsk")
    for command in "merge a.gsk b.gsk -o c.gsk", "top c.gsk", "info c.gsk", "diff a.gsk b.gsk":
        assert run(command).err.count("warning: this mixes") == 1
    with pytest.warns(UserWarning, match="--key 'k'; and --key 'other'"):
        both = gs.load("a.gsk") + gs.load("b.gsk")
    with pytest.warns(UserWarning, match="different questions"):
        assert gs.from_bytes((2 * both).to_bytes()).recover().to_dict() == dict.fromkeys("abxy", 2)


def test_a_folder_warns_of_another_question_in_another_period(run):
    run(f"{HOURLY} --until 2026-02-03T10:00:00Z")
    other = HOURLY.replace("--key k", "--key other")
    assert "this mixes" in run(f"{other} --since 2026-02-03T10:00:00Z").err
    assert "this mixes" in run("top hours --per 1h").err
    assert "periods: 2" in run("info hours").out


def test_a_file_with_no_record_opens_as_before(run):
    sketch = gs.Sketch(10, keys="text", scheme="lean")
    sketch.update("a", 3)
    sketch.save("old.gsk")
    assert "measured: not recorded" in run("info old.gsk").out
    assert totals(run("top old.gsk --key any --format json").out) == {"a": 3}


def test_a_folder_is_copied_or_rolled_up_only_once(run):
    run(HOURLY)
    run("sketch hours --per 1d --until 2026-02-03T10:00:00Z -o days")
    run("sketch hours --per 1d --since 2026-02-03T10:00:00Z -o days")
    run(HOURLY)  # every file of it changes
    shutil.copytree("hours", "copy")
    for source in "hours", "copy":
        assert "would count twice" in run(f"sketch {source} --per 1d -o days", 2).err
    assert "would count twice" in run("sketch hours copy --per 1d -o more", 2).err
    assert totals(run("top days --format json").out) == {"a": 1, "b": 1}


def test_ctrl_c_after_the_index_is_replaced_says_that_it_was_written(run, monkeypatch):
    write = period_folder.Folder._write_index

    def interrupted(self, files, *rest):
        write(self, files, *rest)
        if files:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(period_folder.Folder, "_write_index", interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job may ignore it
    try:
        assert "Interrupted after hours was written" in run(HOURLY, 130).err
    finally:
        signal.signal(signal.SIGINT, previous)
    assert totals(run("top hours --format json").out) == {"a": 1, "b": 1}


def test_a_paused_reader_blocks_no_writer_and_keeps_its_files(run):
    run(HOURLY)
    with folder_locks.reading("hours"):
        paths = list(period_folder.Folder("hours").between(None, None).values())
        run(HOURLY)
        assert sum(map(gs.load, paths)).recover().to_dict() == {"a": 1, "b": 1}
    run(HOURLY)
    assert len(list(Path("hours").iterdir())) == 3
    assert totals(run("top hours --format json").out) == {"a": 3, "b": 3}


def test_a_writer_that_waits_for_another_answers_sigterm(run):
    run(HOURLY)
    with folder_locks.writing("hours"):
        threading.Timer(0.5, os.kill, [os.getpid(), signal.SIGTERM]).start()
        assert "not written" in run(HOURLY, 143).err


def test_two_first_writers_with_different_plans_do_not_spoil_a_folder(run, monkeypatch):
    starts = timeline.Timeline.starts

    def overtaken(self):
        monkeypatch.setattr(timeline.Timeline, "starts", starts)
        run(f"{HOURLY} --seed 1 --until 2026-02-03T10:00:00Z")
        return starts(self)

    monkeypatch.setattr(timeline.Timeline, "starts", overtaken)
    assert "other flags" in run(f"{HOURLY} --since 2026-02-03T10:00:00Z", 2).err
    assert totals(run("top hours --format json").out) == {"a": 1}


@pytest.mark.parametrize("bad", ["c,z,1,soon", "c,z", ",z,1,2026-02-03T09:05:00Z"])
def test_with_every_a_bad_row_keeps_the_good_ones(run, bad):
    Path("in.csv").write_text(f"{ROWS}{bad}\n")
    assert "line 4" in run(f"{HOURLY} --every 1h", 2).err
    assert totals(run("top hours --format json").out) == {"a": 1, "b": 1}


def test_a_range_with_no_periods_says_that_nothing_was_recorded(run):
    run(HOURLY)
    assert "Nothing was recorded" in run("top hours --since 2027-01-01").out
    document = json.loads(run("top hours --since 2027-01-01 --format json").out)
    assert (document["exact"], document["unrecorded"]) == (False, True)


def minutes(*numbers):
    return "".join(f"a,{1_770_109_200 + 60 * number}\n" for number in numbers)


@pytest.mark.parametrize(
    ("times", "count", "ahead"),
    [
        ([0, 1, 10**7, 2, 3], 4, 1),
        ([10**7, 0, 1, 2], 3, 1),
        ([0, 1, 2, 10**7], 3, 1),
        ([0, 1440, 1, 2], 3, 1),
        ([0, 1, 2, 1440], 1, 0),  # a pause, and the end
        ([0, 1, 1440, 1441, 1442], 3, 0),
    ],
)
def test_a_clock_far_ahead_does_not_empty_a_window(run, times, count, ahead):
    Path("in.csv").write_text("k,t\n" + minutes(*times))
    out, err = run("top in.csv --key k --time t --window 10m --format json")
    assert totals(out) == {"a": count}
    assert json.loads(out)["rows"]["left_out"].get("ahead", 0) == ahead == err.count("set aside")


def test_a_pipe_sets_a_stray_row_aside_at_once_and_retracts_a_period_that_loses_rows():
    flags = "top - --input-format csv --key k --time t --per 1h --format json"
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    command = [sys.executable, "-m", "gpu_sparse", *flags.split()]
    with subprocess.Popen(command, text=True, bufsize=1, **pipes) as process:
        process.stdin.write("k,t\n" + minutes(0, 10**7))
        assert "set aside a row of 2045" in process.stderr.readline()
        time.sleep(0.5)
        process.stdin.write(minutes(30, 70))
        first = json.loads(process.stdout.readline())
        process.stdin.write(minutes(40))
        assert "2026-02-03T09:00:00Z has lost late rows" in process.stderr.readline()
        last = json.loads(process.communicate(timeout=60)[0])
    assert (first["period_rows"], first["exact"]) == (2, True)
    assert last["late_periods"] == [first["start"]]
    assert last["rows"]["left_out"] == {"ahead": 1, "late": 1}


def parquet(path, **columns):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    pyarrow.parquet.write_table(pa.table(columns), path)


def test_linked_partitions_are_read_once(run):
    parquet("set/day=1/a.parquet", k=["a"])
    parquet("elsewhere/b.parquet", k=["b"])
    Path("set/day=2").symlink_to("../elsewhere")
    assert gs.top("set", key=["day", "k"]).to_dict() == {("1", "a"): 1, ("2", "b"): 1}
    Path("set/latest").symlink_to("day=1")
    assert "would count twice" in run("top set --key k", 2).err


def test_part_of_a_delta_table_is_read_at_its_latest_version(run):
    parquet("table/day=1/dead.parquet", k=["dead"])
    parquet("table/day=1/old.parquet", k=["old"])
    parquet("table/day=2/new.parquet", k=["new"], extra=[7])
    fields = [{"name": name, "type": "string"} for name in ("k", "day", "extra")]
    actions = [
        [{"add": {"path": f"day=1/{name}.parquet"}} for name in ("dead", "old")],
        [
            {"metaData": {"schemaString": json.dumps({"fields": fields})}},
            {"remove": {"path": "day=1/dead.parquet"}},
            {"add": {"path": "day=2/new.parquet"}},
        ],
    ]
    Path("table/_delta_log").mkdir()
    for version, commit in enumerate(actions):
        Path(f"table/_delta_log/{version:020}.json").write_text("\n".join(map(json.dumps, commit)))
    assert gs.top("table/day=1", key="k").to_dict() == {"old": 1}
    assert gs.top("table", key="k", where="extra=").to_dict() == {"old": 1}
    with pytest.warns(UserWarning, match="left out 1 row"):
        assert gs.top("table", key="k", weight="extra", empty="skip").to_dict() == {"new": 7}
    assert "does not use this file" in run("top table/day=1/dead.parquet --key k", 2).err


def test_a_spark_streams_output_is_refused(run):
    parquet("out/day=1/a.parquet", k=["a"])
    Path("out/_spark_metadata").mkdir()
    for path in "out", "out/day=1":
        assert "Spark stream" in run(f"top {path} --key k", 2).err


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_is_named(run):
    assert "/dev/full: No space left" in run(f"{SKETCH} --key k -o /dev/full", 2).err
