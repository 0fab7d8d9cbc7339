"""The other ways to find heavy keys, each used as well as we know how."""

import collections
import concurrent.futures
import ctypes
import functools
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np


def drain(calls):
    """Run an iterator of calls in C: the fastest loop that Python has."""
    collections.deque(calls, maxlen=0)


def frequent_items(keys):
    """Apache DataSketches has no batch update, so this is its fastest way in."""
    import datasketches

    sketch = datasketches.frequent_items_sketch(14)
    drain(map(sketch.update, keys.tolist()))
    return sketch


def frequent_items_top(sketch, k):
    import datasketches

    items = sketch.get_frequent_items(datasketches.frequent_items_error_type.NO_FALSE_NEGATIVES)
    return {key: estimate for key, estimate, _, _ in items[:k]}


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


@functools.cache
def _bare_loop():
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("bare_adds.cpp"), Path(folder, "bare_adds.so")
        flags = ["-O3", "-march=native", "-shared", "-fPIC"]
        subprocess.run([os.environ.get("CXX", "c++"), *flags, source, "-o", library], check=True)
        function = ctypes.CDLL(str(library)).bare_adds
    function.argtypes = [ctypes.c_void_p] + [ctypes.c_uint64] * 3
    return function


def bare_adds(cells, count, threads):
    """`count` random 64-byte adds, shared among threads that each have a table of `cells`."""

    def work(seed):
        memory = np.zeros(8 * cells + 8)
        _bare_loop()(-(-memory.ctypes.data // 64) * 64, cells, count // threads, seed)

    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, range(threads)))
