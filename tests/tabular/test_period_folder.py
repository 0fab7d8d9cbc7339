"""A folder with a sketch for each period."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gpu_sparse as gs

from weblogs import by_period, printed, totals, write_log

PLAN = "--scheme lean --dtype int64 --capacity 200 --key-bytes 8"
ROWS = "--key path --weight bytes --time time"
RANGE = "--since 2026-10-24T22:00:00Z --until 2026-10-25T02:00:00Z"


@pytest.fixture
def log(run):
    connection = write_log("in.log", 600, hours=8)
    lines = Path("in.log").read_text().splitlines(keepends=True)
    Path("a.log").write_text("".join(lines[:250]))
    Path("b.log").write_text("".join(lines[250:]))
    assert run("sketch a.log --per 1h -o hours/", ROWS, PLAN).code == 0
    return connection


def test_a_range_of_two_runs_is_the_sketch_of_its_rows(run, log):
    assert run("sketch b.log --per 1h -o hours", ROWS).code == 0
    assert (
        run("merge hours -o range.gsk", RANGE).code
        == run("sketch in.log -o once.gsk", ROWS, PLAN, RANGE).code
        == 0
    )
    ours, once = (gs.load(name).measurements for name in ("range.gsk", "once.gsk"))
    assert once.any() and np.array_equal(ours, once)
    inside = totals(log, "path", "bytes", "hour(time) IN (22, 23, 0, 1)")
    assert run("top hours -k 300 --format json", RANGE).items == inside
    assert run("top hours --format json --since 2030-01-01").items == {}
    assert printed(run("top hours --per 1d -k 300 --format json")) == by_period(
        log, "date_trunc('day', time)", weight="bytes"
    )
    assert len(list(Path("hours").glob("*.gsk"))) == len(by_period(log, "date_trunc('hour', time)"))


def test_a_file_that_is_added_again_gets_a_warning(run, log):
    Path("a.log").rename("a.log.1")
    assert "count twice" in run("sketch a.log.1 --per 1h -o hours", ROWS).err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("top hours --since 2026-10-24T21:30Z", "use 2026-10-24T21:00:00Z or 2026-10-24T22:00:00Z"),
        ("top hours --per 30m", "do not fit"),
        ("top hours --where status=200", "a saved sketch has none"),
        (f"sketch b.log {ROWS} --per 2h -o hours", "made with --per 1h"),
        (f"sketch b.log {ROWS} --per 1h -o hours --seed 4", "seed"),
        (f"sketch b.log {ROWS} --per 1h -o .", "other files"),
        (f"sketch b.log broken.log {ROWS} --per 1h -o hours", "broken.log"),
    ],
)
def test_what_does_not_fit_the_folder_changes_nothing(run, log, command, message):
    Path("broken.log").write_text(Path("a.log").read_text() + "cut")
    before = {file: file.read_bytes() for file in Path("hours").iterdir()}
    outcome = run(command)
    assert outcome.code == 2 and message in outcome.err
    assert before == {file: file.read_bytes() for file in Path("hours").iterdir()}


@pytest.mark.parametrize("index", ["missing", "empty", "older"])
def test_a_folder_that_lost_its_index_is_refused_and_keeps_its_periods(run, log, index):
    path = Path("hours/index.json")
    older = path.read_bytes()
    assert run("sketch b.log --per 1h -o hours", ROWS).code == 0
    latest = path.read_bytes()
    path.unlink()
    if index != "missing":
        path.write_bytes(older if index == "older" else b"")
    before = {file: file.read_bytes() for file in Path("hours").iterdir()}
    outcome = run("sketch a.log --per 1h -o hours", ROWS, PLAN)
    assert outcome.code == 2 and "index.json" in outcome.err
    assert before == {file: file.read_bytes() for file in Path("hours").iterdir()}
    path.write_bytes(latest)
    assert run("top hours -k 300 --format json").items == totals(log, "path", "bytes")


def killed_after_three_saves(command):
    script = """if True:
        import os, sys, gpu_sparse as gs, gpu_sparse._cli as cli
        save, saves = gs.Sketch.save, []
        def dying(*given):
            saves.append(save(*given))
            if len(saves) == 3:
                os.kill(os.getpid(), 9)
        gs.Sketch.save = dying
        cli.main(sys.argv[1:])
    """
    return subprocess.run(
        [sys.executable, "-c", script, *command.split()], env=os.environ | {"TMPDIR": "."}
    )


def test_a_killed_first_run_can_be_run_again(run, log):
    command = f"sketch in.log --per 1h -o fresh {ROWS} {PLAN}"
    assert killed_after_three_saves(command).returncode == -signal.SIGKILL
    assert run(command).code == 0
    assert run("top fresh -k 300 --format json").items == totals(log, "path", "bytes")


def test_a_killed_run_leaves_the_folder_whole(run, log):
    command, before = f"sketch b.log --per 1h -o hours {ROWS}", run("top hours --format json").out
    killed = killed_after_three_saves(command)
    assert killed.returncode == -signal.SIGKILL and run("top hours --format json").out == before
    assert run(command).code == 0
    assert run("top hours -k 300 --format json").items == totals(log, "path", "bytes")
    named = json.loads(Path("hours/index.json").read_text())["periods"].values()
    assert {file.name for file in Path("hours").iterdir()} == {"index.json", *named}
