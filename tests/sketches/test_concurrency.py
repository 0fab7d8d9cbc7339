"""Threads, fork and Ctrl-C."""

import concurrent.futures
import os
import signal
import threading

import numpy as np
import pytest

import gpu_sparse as gs
from gpu_sparse._core import backends
from gpu_sparse._schemes.two_layer.kernels.cpu import CpuNodes
from gpu_sparse._sketches import measurements

from support import python, same, sketch_of


def test_threads_may_share_sketches():
    a, b = (gs.Sketch(50, 2**32, scheme="compact", dtype="int64") for _ in range(2))
    one = sketch_of({99: 1}, 50, n=2**32, scheme="compact", dtype="int64")

    def work(number):
        for _ in range(10):
            a.update(np.arange(20).repeat(500))
            for _ in range(1000):
                a.update(20 + number, 2)
            a.__iadd__(one)
            (a + b) if number % 2 else (b + a)
            assert a.recover().exact

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    assert a.recover().to_dict() == dict.fromkeys(range(24), 20_000) | {99: 40}


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_child_forked_during_updates_gets_whole_ones():
    sketch, stop = gs.Sketch(50, dtype="int64", device="cpu"), threading.Event()

    def work():
        while not stop.wait(0.001):
            sketch.update(np.arange(30_000) % 40)

    thread = threading.Thread(target=work)
    thread.start()
    try:
        for _ in range(5):
            if not (child := os.fork()):
                signal.alarm(60)
                sketch.update(np.arange(40))
                result = sketch.recover()
                os._exit(0 if result.exact and len(set(result.values)) == 1 else 1)
            assert os.waitpid(child, 0)[1] == 0
    finally:
        stop.set()
        thread.join()


@pytest.mark.parametrize("snapshot", [0, 2**30])
def test_ctrl_c_stops_at_the_next_batch_and_undoes_the_call(snapshot, monkeypatch, no_inbox):
    monkeypatch.setattr(backends.Backend, "batch_limbs", 400)
    monkeypatch.setattr(measurements, "_SMALL_BYTES", snapshot)
    sketch, calls, accumulate = sketch_of({1: 5}), [], CpuNodes.accumulate

    def interrupting(self, blocks, y, entries):
        calls.append(entries.values[0])
        if len(calls) == 3:
            signal.raise_signal(signal.SIGINT)
        return accumulate(self, blocks, y, entries)

    monkeypatch.setattr(CpuNodes, "accumulate", interrupting)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            sketch.update(np.arange(10_000))
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    assert calls.count(1) == 3 and same(sketch, sketch_of({1: 5}))


@pytest.mark.parametrize("small", [0, 2**30])
@pytest.mark.parametrize("count", [1, 5000])
def test_ctrl_c_in_one_batch_of_floats_leaves_no_rounding(count, small, monkeypatch, no_inbox):
    monkeypatch.setattr(measurements, "_SMALL_BYTES", small)
    sketch = gs.Sketch(2000, 2**32, scheme="compact", dtype="float32")
    sketch.update([1, 2], [5, 3])
    before, commit = sketch.to_bytes(), measurements.Measurements._commit

    def interrupting(*arguments):
        signal.raise_signal(signal.SIGINT)
        commit(*arguments)

    monkeypatch.setattr(measurements.Measurements, "_commit", interrupting)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            sketch.update(np.arange(1, count + 1), np.full(count, 1e7 / 3), method="sparse")
    finally:
        signal.signal(signal.SIGINT, previous)
    assert sketch.to_bytes() == before


@pytest.mark.parametrize("name", ["add", "multiply"])
def test_interrupted_arithmetic_is_not_applied(name, monkeypatch):
    sketch, other, operation = sketch_of({1: 0.1}), sketch_of({2: 3}), getattr(np, name)
    before = sketch.to_bytes(), other.to_bytes()

    def interrupted(*arguments, **options):
        operation(*arguments, **options)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(np, name, interrupted)
        sketch.__iadd__(other) if name == "add" else sketch.__imul__(3)
    assert (sketch.to_bytes(), other.to_bytes()) == before


def test_the_thread_count_follows_the_setting_the_variable_and_affinity(monkeypatch):
    monkeypatch.setenv("GPU_SPARSE_THREADS", "3")
    gs.set_threads(7)
    assert gs.get_threads() == 7
    gs.set_threads(None)
    assert gs.get_threads() == 3
    monkeypatch.setenv("GPU_SPARSE_THREADS", "many")
    with pytest.raises(ValueError, match="GPU_SPARSE_THREADS"):
        gs.get_threads()
    monkeypatch.delenv("GPU_SPARSE_THREADS")
    pin = "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])"
    assert python(f"{pin}; import gpu_sparse; print(gpu_sparse.get_threads())") == "1\n"
