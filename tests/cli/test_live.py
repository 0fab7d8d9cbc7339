"""A slow pipe: answers as rows arrive, a window that forgets, and Ctrl-C."""

import contextlib
import json
import os
import pty
import signal
import subprocess
import sys
import termios

import pytest


@contextlib.contextmanager
def following(command, **streams):
    def interruptible():
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.alarm(100)

    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE) | streams
    words = [sys.executable, "-m", "gpu_sparse", *command.split()]
    with subprocess.Popen(words, bufsize=0, preexec_fn=interruptible, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def await_totals(process, totals):
    for line in process.stdout:
        document = json.loads(line)
        if {item["key"]: item["value"] for item in document["items"]} == totals:
            return document
    pytest.fail(f"never saw {totals}: {process.stderr.read()}")


def test_rows_are_counted_as_they_arrive_and_ctrl_c_gives_the_answer_so_far():
    with following("top - --key item --weight n --every 50ms") as process:
        process.stdin.write(b"item,n\na,1\nb,")
        assert await_totals(process, {"a": 1})["partial"]
        process.stdin.write(b"5\n")
        await_totals(process, {"a": 1, "b": 5})
        process.send_signal(signal.SIGINT)
        last = json.loads(process.stdout.read().splitlines()[-1])
        assert (
            process.wait() == 130
            and last["partial"]
            and not last["exact"]
            and len(last["items"]) == 2
        )
        assert process.stderr.read() == b""


def test_an_error_is_reported_while_the_pipe_is_still_open():
    with following("top - --key item --weight n") as process:
        process.stdin.write(b"item,n\na,1\nb\n")
        assert process.wait() == 2 and b"line 3: expected 2 cells" in process.stderr.read()


def test_a_window_forgets():
    with following("top - --every 50ms --window 2s --capacity 10") as process:
        process.stdin.write(b"old\n")
        await_totals(process, {"old": 1})
        await_totals(process, {})
        process.stdin.write(b"new\n")
        process.stdin.close()
        last = json.loads(process.stdout.read().splitlines()[-1])
        assert (
            process.wait() == 0 and last["exact"] and [i["key"] for i in last["items"]] == ["new"]
        )


def test_a_terminal_is_redrawn_within_its_size():
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (8, 60))
    environment = {
        name: value for name, value in os.environ.items() if name not in ("COLUMNS", "LINES")
    }
    with following("top - --every 50ms", stdout=theirs, env=environment) as process:
        process.stdin.write(b"".join(b"%d%s\n" % (i, b"x" * 200) for i in range(30)))
        screen = b""
        while screen.count("…".encode()) < 12:
            screen += os.read(ours, 4096)
    frame = screen.decode().split("\x1b[H")[-2].replace("\x1b[K", "").splitlines()
    assert len(frame) <= 8 and max(map(len, frame)) < 60 and "Partial" in "".join(frame)
    os.close(ours), os.close(theirs)


def test_an_interrupted_sketch_writes_nothing(tmp_path):
    with following(f"sketch - --scheme lean -o {tmp_path}/out.gsk") as process:
        process.stdin.write(b"a\n" * 10**6)  # more than a pipe holds, so it is reading by then
        process.send_signal(signal.SIGINT)
        assert process.wait() == 130 and b"was not written" in process.stderr.read()
    assert list(tmp_path.iterdir()) == []


def test_python_does_not_shut_down_under_a_reader_that_was_left_behind(tmp_path):
    """That would abort the process, but only when the reader happens to be inside C++ code."""
    (tmp_path / "sitecustomize.py").write_text("import atexit; atexit.register(print, 'shutdown')")
    variables = os.environ | {"PYTHONPATH": str(tmp_path)}
    with following(f"sketch - --scheme lean -o {tmp_path}/out.gsk", env=variables) as process:
        process.stdin.write(b"a\n" * 10**6)
        process.send_signal(signal.SIGINT)
        assert process.wait() == 130 and process.stdout.read() == b""


def test_sigterm_gives_the_answer_so_far():
    with following("top - --every 50ms") as process:
        process.stdin.write(b"a\n")
        await_totals(process, {"a": 1})
        process.terminate()
        assert json.loads(process.stdout.read().splitlines()[-1])["partial"]
        assert process.wait() == 143


def test_a_misspelt_key_fails_while_the_pipe_is_open():
    with following("top - --key itme") as process:
        process.stdin.write(b"item,n\n")
        assert process.wait() == 2 and b"no column 'itme'" in process.stderr.read()


@pytest.mark.parametrize("command", ["top", "diff"])
def test_a_period_is_printed_once_it_closes_and_later_rows_for_it_are_counted(command):
    with following(f"{command} - --key k --time t --per 1h --format json") as process:
        rows = [("a", "09:10"), ("a", "10:59"), ("c", "11:00"), ("b", "10:58"), ("c", "11:05")]
        process.stdin.write(b"k,t\n" + "".join(f"{k},2026-02-03T{t}Z\n" for k, t in rows).encode())
        await_totals(process, {"a": 1, "b": 1} if command == "top" else {"b": 1})
        process.stdin.write(b"late,2026-02-03T10:30Z\n")
        process.stdin.close()
        (last,) = map(json.loads, process.stdout)
        assert last["start"] == "2026-02-03T11:00:00Z" and last["period_rows"] == 2
        assert last["rows"] == {"read": 6, "counted": 5, "left_out": {"late": 1}}
        assert b"1 row too late" in process.stderr.read()


def test_changes_go_on_after_a_gap_in_a_pipe():
    with following("diff - --key k --time t --per 1h --format json") as process:
        process.stdin.write(b"k,t\na,2026-02-03T09:00Z\nb,2026-02-03T12:30Z\n")
        await_totals(process, {"a": -1})
        process.stdin.close()
        assert await_totals(process, {"b": 1})["start"] == "2026-02-03T12:00:00Z"
