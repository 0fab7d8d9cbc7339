"""Real processes: killed, paused, out of space and racing, while their log grows and rotates."""

import collections
import contextlib
import gzip
import random
import resource
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

import gpu_sparse as gs

from support import wait_for

T0 = 1_770_112_800
FLAGS = ["--key=k", "--weight=n", "--time=t", "--per=1m", "--keep=1h", "-o", "h.db"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Service(threading.Thread):
    """Writes a log in pieces that cut its lines, and rotates it in each of logrotate's ways."""

    def __init__(self, seed):
        super().__init__()
        self.rng = random.Random(seed)
        self.true = collections.Counter()
        self.stopping = threading.Event()
        self.count = self.rotations = 0
        Path("app.log").write_text("t,k,n\n")

    def write(self, name, count):
        lines = []
        for _ in range(count):
            self.count += 1
            when = T0 + self.count // 50 - 600 * (self.rng.random() < 0.01)
            key, weight = f"k{self.rng.randrange(300)}", self.rng.randrange(1, 1000)
            self.true[when // 60 * 60, key] += weight
            lines.append(f"{when},{key},{weight}\n")
        data = "".join(lines).encode()
        with Path(name).open("ab", buffering=0) as file:
            file.write(data[: (cut := self.rng.randrange(len(data)))])
            time.sleep(0.005)
            file.write(data[cut:])

    def rotate(self):
        self.rotations += 1
        name, older = (Path(f"app.log.{self.rotations - back}") for back in (0, 2))
        if self.rotations % 2:
            Path("app.log").rename(name)
            self.write(name, 5)  # before the service reopens its log
        else:
            shutil.copy("app.log", name)
        Path("app.log").write_text("t,k,n\n")
        if older.exists():
            Path(f"{older}.gz").write_bytes(gzip.compress(older.read_bytes()))
            older.unlink()

    def run(self):
        while not self.stopping.wait(0.005):
            self.write("app.log", self.rng.randrange(1, 60))
            if self.rng.random() < 0.02:
                self.rotate()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *error):
        self.stopping.set()
        self.join()


def start(*arguments, **options):
    command = [sys.executable, "-m", "gpu_sparse", "record", *arguments, *FLAGS]
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **options)


@contextlib.contextmanager
def following(files):
    """A writer that is killed at the end, and must not have stopped by itself."""
    with start(files, "--follow", "--every=20ms") as process:
        try:
            yield process
        finally:
            process.kill()
        said = process.stderr.read()
    assert process.returncode == -signal.SIGKILL and "warning" not in said, said


def finish(**options):
    with start("app.log*", **options) as process:
        said = process.stderr.read()
    return process.returncode, said


def by_minute():
    minutes = gs.top("h.db", per="1m", k=1000)
    return {(int(t.timestamp()), key): n for t, found in minutes.items() for key, n in found}


def assert_exact(service):
    assert by_minute() == service.true
    assert gs.top("h.db").total == service.true.total()  # from the hours


def total():
    return gs.top("h.db").total or 0  # None for the instant in which a new file is still empty


@pytest.mark.parametrize("kills", [4, pytest.param(50, marks=pytest.mark.slow)])
def test_a_writer_is_killed_at_random_moments(kills):
    rng = random.Random(kills)
    with Service(kills) as service:
        for number in range(kills):
            reached = service.true.total() if number % 2 else None
            with following("app.log*"):
                if reached:  # so that half the kills come while it is at work, on any machine
                    wait_for(lambda reached=reached: total() >= reached)
                time.sleep(0.6 * rng.random())
    assert total() > 0 and finish()[0] == 0
    assert_exact(service)


def test_follow_keeps_up_across_rotation_given_only_the_live_name():
    service = Service(1)
    service.write("app.log", 10)
    with following("app.log"):
        wait_for(lambda: total() == service.true.total())
        for _ in range(4):
            service.write("app.log", 10)
            service.rotate()
        service.write("app.log", 10)
        wait_for(lambda: total() == service.true.total())
    service.write("app.log", 10)
    service.rotate()
    with following("app.log"):
        wait_for(lambda: total() == service.true.total())
    assert_exact(service)


def test_two_writers_of_one_log_and_a_paused_reader():
    with following("app.log*"), following("app.log*"):
        with Service(2) as service:
            wait_for(total)
            pause = (
                "import gpu_sparse as gs, os, signal\n"
                "with gs.History('h.db')._view():\n"
                "    print(flush=True)\n"
                "    os.kill(os.getpid(), signal.SIGSTOP)"
            )
            with subprocess.Popen([sys.executable, "-c", pause], stdout=subprocess.PIPE) as reader:
                try:
                    reader.stdout.readline()
                    time.sleep(1)
                    reached = service.true.total()
                    wait_for(lambda: total() >= reached)
                finally:
                    reader.kill()
        wait_for(lambda: total() == service.true.total())
    assert_exact(service)


def files_up_to(size):
    return lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


def test_a_full_disk_loses_nothing():
    service = Service(3)
    for size in 3000, 20_000, 50_000, 100_000:
        service.write("app.log", 60_000)
        code, said = finish(preexec_fn=files_up_to(size))
        assert code == 2 and "Traceback" not in said, said
        if size > 3000:
            assert finish()[0] == 0
    assert_exact(service)


def test_a_commit_can_be_tried_again_once_there_is_space():
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with gs.History("h.db", gs.TopK(keys="int64"), per="1m") as history:
        history.update(
            [T0 + 60 * (i % 3) for i in range(20_000)], [i * 7**15 for i in range(20_000)]
        )
        resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, limits[1]))
        try:
            with pytest.raises(OSError, match=r"h\.db"):
                history.commit({"feed": 1})
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert history.position("feed") is None
        history.commit({"feed": 1})
    assert total() == 20_000
