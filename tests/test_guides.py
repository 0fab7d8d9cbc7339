"""The examples that print nothing fixed, or never end. test_documents.py runs the others."""

import contextlib
import os
import random
import re
import signal
import subprocess
import sys
import sysconfig
import time
from ipaddress import IPv4Address
from pathlib import Path

import distributed
import numpy as np
import pytest

import gpu_sparse as gs

from support import wait_for

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs" / "guides").glob("*.md"))]
SCHEDULER = "tcp://127.0.0.1:8786"
LINE = '192.0.2.1 - - [0{}/Feb/2026:10:05:00 +0000] "GET /cart HTTP/1.1" 500 90\n'


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"])


@contextlib.contextmanager
def running(command):
    """A shell command that is killed at the end, with all that it started."""
    with (
        Path("printed").open("w") as printed,
        subprocess.Popen(command, shell=True, stdout=printed, start_new_session=True) as process,
    ):
        try:
            yield
            assert process.poll() is None
        finally:
            os.killpg(process.pid, signal.SIGKILL)


def check(command):
    if "--follow" in command:
        with running(command):
            wait_for(lambda: gs.top("traffic.db").to_dict() == {"/cart": 3})
    elif "--every" in command:
        with running(command.replace("5s", "100ms")):
            wait_for(lambda: '"key": "192.0.2.1", "value": 3' in Path("printed").read_text())
    elif SCHEDULER in command:
        options = {"n_workers": 1, "processes": False, "dashboard_address": None}
        with distributed.LocalCluster(protocol="tcp://", host="127.0.0.1", **options) as cluster:
            check(command.replace(SCHEDULER, cluster.scheduler_address))
    else:
        done = subprocess.run(command, shell=True, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert re.search(r"^(/cart|tea|ann) +\d+ |3 counted", done.stdout + done.stderr, re.M)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "sh")], ids=lambda page: page.name)
def test_shell_examples_run(page):
    Path("access.log").write_text(LINE.format(3) + 2 * LINE.format(4))
    Path("sales.csv").write_text("country,item,units\nNO,tea,5\n")
    Path("logs").mkdir()
    subprocess.run("printf 'user,bytes\\nann,7\\n' | gzip > logs/a.csv.gz", shell=True, check=True)
    for command in "".join(blocks(page, "sh")).splitlines():
        if target := re.match(r"make (\w+)", command):  # CI runs those itself
            assert f"\n{target[1]}: " in (ROOT / "Makefile").read_text()
        else:
            check(command)


def test_the_flow_monitor_counts_each_record_once_through_restarts():
    (source,) = blocks(ROOT / "docs" / "guides" / "monitor.md", "python")
    assert len(source.splitlines()) < 40
    Path("monitor.py").write_text(source)
    rng, count = np.random.default_rng(0), 900_000
    records = np.zeros(count, "<u4, <u4, <u4, <u2, <u4")
    records["f0"] = 1_770_112_800 + np.arange(count) // 200 - rng.integers(0, 90, count)
    records["f1"], records["f2"], records["f3"] = rng.integers(0, 500, count), 7, 443
    records["f4"] = rng.integers(40, 1500, count)
    data = records.tobytes()

    def position():
        with gs.History("flows.db") as history:
            return history.position("flows.bin") or 0

    reached = 0
    for written in len(data) // 3 + 5, 2 * len(data) // 3 + 11, len(data):
        Path("flows.bin").write_bytes(data[:written])
        with running(f"exec {sys.executable} monitor.py"):
            wait_for(lambda reached=reached: position() > reached)
            time.sleep(random.Random(written).random() / 20)
        reached = position()
    with running(f"exec {sys.executable} monitor.py"):
        wait_for(lambda: position() == len(data))
    true = np.bincount(records["f1"], records["f4"])
    expected = {(str(IPv4Address(i)), "0.0.0.7", 443): total for i, total in enumerate(true)}
    assert gs.top("flows.db", k=1000).to_dict() == expected
