"""Workloads, timing and tables that the benchmarks share."""

import dataclasses
import functools
import importlib.metadata
import itertools
import os
import platform
import re
import statistics
import time
from pathlib import Path

import numpy as np

import gpu_sparse as gs

K, N = 1000, 2**32
FLOW = ("ipv4", "ipv4", "uint16", "uint16", "uint8")
DOCS = Path(__file__).parents[1] / "docs"


def scatter(ranks, n):
    """Ranks as keys spread over a key space of n, a power of two up to 2^64."""
    return ranks.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) & np.uint64(n - 1)


@functools.cache
def zipf(count=5_000_000, n=N, seed=0):
    """The keys of `count` Zipf(1.1) updates."""
    return scatter(np.random.default_rng(seed).zipf(1.1, count), n)


@functools.cache
def distinct(count=3_000_000):
    """`count` different keys below 2^32, in random order."""
    return scatter(np.random.default_rng(0).permutation(count), N)


def texts(keys):
    """Keys as Arrow text of 16 bytes on average: 10 to 21, and one in 2,000 of 700."""
    import pyarrow as pa

    unique, inverse = np.unique(keys, return_inverse=True)
    lengths = np.where(unique % 2003 == 7, 700, 10 + unique % 101 % 12).tolist()
    words = [
        f"/{key:x}/".ljust(size, "p") for key, size in zip(unique.tolist(), lengths, strict=True)
    ]
    return pa.array(words).take(inverse)


def urls(keys):
    """Keys as URLs of 50 to 90 bytes, which share their first 29."""
    import pyarrow as pa

    unique, inverse = np.unique(keys, return_inverse=True)
    made = [
        f"https://www.example.org/shop/{key % 97}/{key:x}?ref=".ljust(50 + key % 41, "q")
        for key in unique.tolist()
    ]
    return pa.array(made).take(inverse)


def flows(keys):
    """32-bit keys as the columns of `FLOW`: any source, and a few thousand servers."""
    mixed = scatter(keys, 2**64) >> np.uint64(24)
    servers, ports = 0xC6120000 + mixed % 4001, np.array([443, 443, 80, 53], np.uint16)[mixed % 4]
    sources, client_ports = keys.astype(np.uint32), (1024 + mixed % 64507).astype(np.uint16)
    protocols = np.where(ports == 53, 17, 6).astype(np.uint8)
    return sources, servers.astype(np.uint32), client_ports, ports, protocols


def in_bursts(keys, length=20, active=64):
    """As many packets, each flow sending `length` of them among those of `active` others."""
    groups = keys[: len(keys) // length // active * active].reshape(-1, active)
    return np.random.default_rng(0).permuted(groups.repeat(length, axis=1), axis=1).ravel()


def packet_sizes(count):
    """Weights from 40 to 1,500."""
    return np.random.default_rng(1).integers(40, 1501, count)


def totals(keys, weights=None):
    """The exact vector: distinct keys and their sums."""
    unique, inverse = np.unique(keys, return_inverse=True)
    return unique, np.bincount(inverse, weights).astype(np.float64)


def accuracy(found, keys, values, k=K):
    """Top-k recall and the error ratio of a key-to-value dict, against `totals`."""
    sizes = np.sort(abs(values))[::-1]
    listed = np.array(list(found), keys.dtype)
    index = np.minimum(np.searchsorted(keys, listed), len(keys) - 1)
    truth = np.where(keys[index] == listed, values[index], 0)
    error = sizes.sum() - abs(truth).sum() + abs(truth - np.array(list(found.values()))).sum()
    return (abs(truth) >= sizes[k - 1]).sum() / k, error / (sizes[k:].sum() or np.nan)


@dataclasses.dataclass
class Timing:
    """Seconds taken by each run of one contender, and what its last run returned."""

    runs: list
    result: object = None

    @property
    def median(self):
        return statistics.median(self.runs)

    def __str__(self):
        return (
            f"{1e3 * self.median:,.0f} ms" if self.median > 0.01 else f"{1e3 * self.median:.1f} ms"
        )


def race(contenders, repeats=7):
    """Time each callable in turn, round after round, so that all meet the same machine noise."""
    timings = {name: Timing([]) for name in contenders}
    for repeat in range(repeats + 1):
        for name, run in contenders.items():
            timings[name].result = None
            start = time.perf_counter()
            timings[name].result = run()
            if repeat or not repeats:  # the first of several warms caches and compiles kernels
                timings[name].runs.append(time.perf_counter() - start)
    return timings


def speedup(ours, theirs, factor=1.0):
    """The median of the rounds' ratios, with their range."""
    ratios = sorted(factor * b / a for a, b in zip(ours.runs, theirs.runs, strict=True))
    digits = 0 if ratios[0] >= 100 else 1 if ratios[0] >= 3 else 2
    low, middle, high = (
        f"{r:,.{digits}f}" for r in (ratios[0], statistics.median(ratios), ratios[-1])
    )
    return f"{middle}× ({low}–{high})"


def finish(sketch):
    """Wait until the sketch's measurements are complete, on any device."""
    sketch.estimate([])
    return sketch


def measured(keys, values=1, /, **arguments):
    """A finished sketch of these updates."""
    sketch = gs.Sketch(**{"k": K} | ({} if "keys" in arguments else {"n": N}) | arguments)
    sketch.update(keys, values)
    return finish(sketch)


def publish(name, lines):
    """Put lines between the marks `<!-- name -->` and `<!-- end -->`, in any page that has them."""
    print(f"\n<!-- {name} -->", flush=True)
    text = ""
    for line in lines:
        print(line, flush=True)
        text += f"{line}\n"
    print("<!-- end -->", flush=True)
    marks = re.compile(rf"(<!-- {re.escape(name)} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in [DOCS.parent / "README.md", *DOCS.rglob("*.md")]:
        if found := marks.search(old := page.read_text()):
            page.write_text(f"{old[: found.end(1)]}\n{text}\n{old[found.start(2) :]}")


def table(name, header, rows):
    """Publish a Markdown table."""
    rows = itertools.chain([header, ["---"] * len(header)], rows)
    publish(f"table: {name}", ("| " + " | ".join(map(str, row)) + " |" for row in rows))


def machine(*packages):
    """What the figures were measured on."""
    cpu, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists():
        lines = (line for line in info.read_text().splitlines() if line.startswith("model name"))
        cpu = next(lines, f":{cpu}").partition(":")[2].strip()
    versions = ", ".join(f"{p} {importlib.metadata.version(p)}" for p in ("numpy", *packages))
    return (
        f"{cpu}, {os.cpu_count()} cores, device `{gs.Sketch(1).device}`; "
        f"Python {platform.python_version()}, {versions}."
    )
