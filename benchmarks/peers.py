"""The other ways to find heavy keys, each used as well as we know how."""

import collections
import concurrent.futures
import ctypes
import functools
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

SLOT_BYTES = 18  # in DataSketches: a key, a count and a 2-byte state


def drain(calls):
    """Run an iterator of calls in C: the fastest loop that Python has."""
    collections.deque(calls, maxlen=0)


def frequent_items(keys):
    """Apache DataSketches has no batch update in Python, so this is its fastest way in there."""
    import datasketches

    sketch = datasketches.frequent_items_sketch(14)
    drain(map(sketch.update, keys.tolist()))
    return sketch


def group_by(threads):
    """An exact top k of signed sums in DuckDB, on a connection that is already open."""
    import duckdb

    connection = duckdb.connect(config={"threads": threads})

    def run(keys, weights, k):
        connection.register("updates", {"key": keys, "weight": weights})
        query = "SELECT key, sum(weight) s FROM updates GROUP BY key ORDER BY abs(s) DESC LIMIT ?"
        return dict(connection.execute(query, [k]).fetchall())

    return run


class CountSketch:
    """Five rows with multiply-shift hashing, in NumPy. Finding keys means trying every key."""

    STEP = 2**14  # keeps the temporaries in cache

    def __init__(self, bits=15):
        self.bits, self.rows = bits, np.zeros((5, 2**bits))
        self.factors = np.random.default_rng(1).integers(0, 2**64, 5, np.uint64) | np.uint64(1)

    def _slots(self, keys, row):
        """A cell's number, with the sign as one more bit on top."""
        return (keys * self.factors[row] >> np.uint64(63 - self.bits)).view(np.int64)

    def update(self, keys, values):
        for row in range(5):
            sums = np.bincount(self._slots(keys, row), values, 2 << self.bits).reshape(2, -1)
            self.rows[row] += sums[0] - sums[1]
        return self

    def top(self, n, k):
        signed = np.concatenate([self.rows, -self.rows], axis=1)
        best, medians, bar = np.zeros(0, np.uint64), np.zeros(0), 0.0
        for start in range(0, n, self.STEP):
            keys = np.arange(start, start + self.STEP, dtype=np.uint64)
            a, b, c, d, e = (signed[row].take(self._slots(keys, row)) for row in range(5))
            low = np.maximum(np.minimum(a, b), np.minimum(c, d))
            high = np.minimum(np.maximum(a, b), np.maximum(c, d))
            median = np.maximum(np.minimum(low, high), np.minimum(np.maximum(low, high), e))
            heavy = np.flatnonzero(abs(median) > bar)
            best, medians = np.append(best, keys[heavy]), np.append(medians, median[heavy])
            if len(best) > 2 * k:
                keep = np.argpartition(-abs(medians), k)[:k]
                best, medians, bar = best[keep], medians[keep], abs(medians[keep]).min()
        keep = np.argsort(-abs(medians))[:k]
        return dict(zip(best[keep].tolist(), medians[keep].tolist(), strict=True))


def _datasketches_headers():
    """Release 4.1.0 is the last whose source package on PyPI has the C++ headers."""
    folder = Path(__file__).parents[1] / "build" / "peers"
    source = folder / "datasketches-4.1.0"
    if not source.exists():
        download = ["download", "--quiet", "--no-deps", "--no-binary", "datasketches", "-d", folder]
        subprocess.run([sys.executable, "-m", "pip", *download, "datasketches==4.1.0"], check=True)
        with tarfile.open(folder / "datasketches-4.1.0.tar.gz") as archive:
            archive.extractall(folder, filter="data")
    return [f"-I{source / part / 'include'}" for part in ("fi", "common")]


@functools.cache
def _compiled():
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("native_peers.cpp"), Path(folder, "peers.so")
        flags = ["-std=c++17", "-O3", "-march=native", "-shared", "-fPIC", *_datasketches_headers()]
        subprocess.run([os.environ.get("CXX", "c++"), *flags, source, "-o", library], check=True)
        return ctypes.CDLL(str(library))


def _call(name, *arguments):
    """Arrays go as their addresses, and integers as they are."""
    function = _compiled()[name]
    function.restype = ctypes.c_size_t
    numbers = (a.ctypes.data if isinstance(a, np.ndarray) else a for a in arguments)
    return function(*map(ctypes.c_void_p, numbers))


def native_frequent_items(keys, weights=None):
    """DataSketches' C++ sketch, with 2^14 slots, in a compiled loop for this type of key.

    Keys are unsigned integers, Arrow text, or the five columns of flows. Weights are int64.
    """
    weights = 0 if weights is None else weights
    if isinstance(keys, tuple):
        return _call("frequent_flows", *keys, weights, len(keys[0]))
    if isinstance(keys, np.ndarray):
        return _call(f"frequent_{8 * keys.itemsize}", keys, weights, len(keys))
    _, offsets, data = keys.buffers()
    start = offsets.address + 4 * keys.offset
    return _call("frequent_strings", start, data.address, weights, len(keys))


def native_estimates(keys, log_slots=14, weights=None):
    """The keys that it keeps, with their estimates."""
    found, estimates = np.empty(2**log_slots, np.uint64), np.empty(2**log_slots)
    count = _call(
        "estimates", log_slots, keys, 0 if weights is None else weights, len(keys), found, estimates
    )
    return dict(zip(found[:count].tolist(), estimates[:count].tolist(), strict=True))


def native_count_sketch(keys):
    sketch = CountSketch()
    _call("count_sketch", sketch.factors, keys, len(keys), sketch.rows)
    return sketch


def on_threads(keys, weights, threads):
    """`native_frequent_items` at its best: a sketch for each thread, and no time for merging."""
    if threads == 1:
        return native_frequent_items(keys, weights)
    count = len(keys[0] if isinstance(keys, tuple) else keys)

    def share(number):
        rows = slice(count * number // threads, count * (number + 1) // threads)
        own = tuple(column[rows] for column in keys) if isinstance(keys, tuple) else keys[rows]
        return native_frequent_items(own, None if weights is None else weights[rows])

    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
        return list(pool.map(share, range(threads)))
