"""Ingest against the size of a batch, beside compiled DataSketches fed in one call."""

import ctypes
import functools
import os
import statistics
import sys

import pandas as pd
import polars as pl
import psutil
import pyarrow as pa

import gpu_sparse as gs

import peers
from harness import DOCS, K, finish, machine, packet_sizes, race, speedup, table, zipf
from streams import KEYS

SIZES = [10**power for power in range(8)]
#: The rows of the tables, with their names in `streams.KEYS`.
STREAMS = {"IPv4 addresses": '`"ipv4"`', "Flows": "Flows", "Text of 16 bytes": "Text of 16 bytes"}
MOST_CALLS = 200_000


def lean(**arguments):
    return gs.Sketch(K, scheme="lean", **arguments)


@functools.lru_cache(maxsize=1)
def stream(name, count=5_000_000):
    """The keys, weights and sketch's arguments of one of `streams.KEYS`."""
    make, arguments, _ = KEYS[name]
    return make(zipf(count)), packet_sizes(count), arguments


def part(keys, rows):
    return tuple(column[rows] for column in keys) if isinstance(keys, tuple) else keys[rows]


def cut(keys, weights, size):
    """The stream as a program would be handed it: batch by batch, or with size 1 row by row."""
    count = min(len(weights), size * MOST_CALLS)
    if size == 1:
        keys = part(keys, slice(count))
        columns = [c.tolist() for c in (keys if isinstance(keys, tuple) else [keys])]
        rows = zip(*columns, strict=True) if isinstance(keys, tuple) else columns[0]
        return list(zip(rows, weights[:count].tolist(), strict=True)), count
    slices = [slice(start, start + size) for start in range(0, count, size)]
    return [(part(keys, rows), weights[rows]) for rows in slices], count


def fed(make, batches):
    """A finished sketch of these batches, with one read at the end."""
    sketch = make()
    for keys, weights in batches:
        sketch.update(keys, weights)
    return finish(sketch)


def against_peer(make, keys, weights, size, repeats=5):
    """Our timing and the peer's, and how many rows each had."""
    batches, count = cut(keys, weights, size)
    peer = functools.partial(peers.native_frequent_items, part(keys, slice(count)), weights[:count])
    timings = race({"peer": peer, "ours": functools.partial(fed, make, batches)}, repeats)
    return timings["ours"], timings["peer"], count


def by_size():
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 3, figsize=(10, 3.2), sharey=True, layout="constrained")
    for ax, (title, name) in zip(axes, STREAMS.items(), strict=True):
        keys, weights, arguments = stream(name, SIZES[-1])
        make = functools.partial(lean, **arguments)
        runs = {size: against_peer(make, keys, weights, size) for size in SIZES}
        ours = [count / own.median / 1e6 for own, _, count in runs.values()]
        peer = statistics.median(count / other.median / 1e6 for _, other, count in runs.values())
        ax.plot(SIZES, ours, "o-", label="lean")
        ax.axhline(peer, color="gray", linestyle="--", label="DataSketches, one call")
        ax.set(title=title, xscale="log", xlabel="rows in a call", ylim=(0, None))
        yield [title, *(speedup(*runs[size][:2]) for size in (100, 1000, SIZES[-1]))]
    axes[0].set(ylabel="million rows a second")
    axes[-1].legend(frameon=False)
    figure.savefig(DOCS / "batches.png", dpi=110)


def by_container(size=1000):
    """Nanoseconds for a row, when the same batches come in other containers."""
    containers = {
        "NumPy or Arrow": lambda column: column,
        "Lists": lambda column: column.tolist(),
        "pandas": lambda column: pa.array(column).to_pandas(),
        "Polars": pl.Series,
    }
    for title, name in STREAMS.items():
        keys, weights, arguments = stream(name, 1_000_000)
        batches, count = cut(keys, weights, size)
        contenders = {}
        for container, convert in containers.items():
            converted = [
                (tuple(map(convert, k)) if isinstance(k, tuple) else convert(k), convert(w))
                for k, w in batches
            ]
            make = functools.partial(lean, **arguments)
            contenders[container] = functools.partial(fed, make, converted)
        yield [title, *(f"{1e9 * t.median / count:.0f} ns" for t in race(contenders, 5).values())]


def resident():
    """Bytes of resident memory, after glibc has given back what is free."""
    getattr(ctypes.CDLL(None), "malloc_trim", int)(0)
    return psutil.Process().memory_info().rss


def kept_memory(copies=12):
    """The resident memory that sketches gain between reads, over what they are allowed."""
    for title, name in STREAMS.items():
        keys, weights, arguments = stream(name, 1_000_000)
        batches, _ = cut(keys, weights, 1000)
        cells = []
        for dtype in "float64", "float32":
            sketches = [lean(dtype=dtype, **arguments) for _ in range(copies)]
            for sketch in sketches:
                sketch.update(keys, weights)  # which makes all of y resident
            before = resident()
            for sketch in sketches:
                for batch in batches:
                    sketch.update(*batch)
            gained = (resident() - before) / copies
            allowed = 2 * sketches[0].plan.nbytes + 1e6
            cells.append(f"{gained / 1e6:.1f} of {allowed / 1e6:.1f} MB")
        yield [title, *cells]


def main(wanted=("memory", "sizes", "containers")):
    print(machine(), f"pandas {pd.__version__}")
    gs.set_threads(1)
    os.environ["GPU_SPARSE_SIMD"] = "avx2"
    if "memory" in wanted:
        table("kept memory", ["Keys", "float64", "float32"], kept_memory())
    if "sizes" in wanted:
        table("batches", ["Keys", "100 rows", "1,000 rows", "One call"], by_size())
    if "containers" in wanted:
        table("containers", ["Keys", "NumPy or Arrow", "Lists", "pandas", "Polars"], by_container())


if __name__ == "__main__":
    main(*[sys.argv[1:]] * (len(sys.argv) > 1))
