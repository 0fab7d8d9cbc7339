"""Do the intervals, the threshold and the keys listed tell the truth? And under noise?"""

import collections
import csv
import gzip
import ipaddress
import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pyarrow as pa

import gpu_sparse as gs
from gpu_sparse.audit import error_ratio

from harness import FLOW, K, N, measured, scatter, table, totals, zipf

SCHEMES = ("lean", "robust", "scan", "paper")


def real_data():
    """The public data sets in GPU_SPARSE_DATA, if it is set, as exact vectors."""
    sources = {
        "retail": ("online_retail.csv.gz", "stock_code", "quantity"),
        "flows": ("cesnet_flows.csv", "src_ip", "bytes"),
        "n-grams": ("1grams_english.csv", "ngram", "freq"),
    }
    if "GPU_SPARSE_DATA" not in os.environ:
        return
    for name, (file, key, weight) in sources.items():
        path, sums = Path(os.environ["GPU_SPARSE_DATA"], file), collections.Counter()
        with (gzip.open if file.endswith("gz") else open)(path, "rt", encoding="utf-8") as lines:
            for row in csv.DictReader(lines):
                sums[row[key]] += int(row[weight])
        yield name, np.array(list(sums.values()), float)


def vectors():
    rng = np.random.default_rng(0)
    yield "Zipf(1.1) counts", totals(zipf(300_000))[1]
    yield "signed power law", rng.choice([-1, 1], 30_000) / np.arange(1, 30_001)
    yield "spikes in noise", np.concatenate([np.full(100, 50.0), rng.normal(size=30_000)])
    yield "Student t(3)", rng.standard_t(3, 30_000)
    yield "signed lognormal", rng.lognormal(size=30_000) * rng.choice([-1, 1], 30_000)
    counts = rng.poisson(rng.lognormal(0, 2, 30_000), (2, 30_000))
    yield "Poisson differences", (counts[0] - counts[1]).astype(float)
    yield from real_data()


def calibration(scheme, values, seeds):
    k, n = 20 if scheme == "paper" else 100, 2**20 if scheme == "scan" else N
    misses, errors, held = [], [], 0
    for seed in range(seeds):
        keys = scatter(np.arange(len(values)), n)
        result = measured(keys, values, k=k, n=n, scheme=scheme, seed=seed).recover()
        truth = dict(zip(keys.tolist(), values, strict=True))
        misses += [abs(v - truth.pop(key, 0)) for key, v in result.to_dict().items()]
        errors += result.errors.tolist()
        held += max(map(abs, truth.values())) <= result.threshold
    misses, errors = np.array(misses), np.array(errors)
    # The factor by which the intervals could shrink and still cover 95%.
    needed = np.quantile(misses[errors > 0] / errors[errors > 0], 0.95) if errors.any() else 1
    width = f"{1 / needed:.2f}" if needed else "∞"
    return f"{(misses <= errors).mean():.1%}, {width}" + " †" * (seeds - held)


def intervals():
    rows = ([name, *(calibration(s, values, 20) for s in SCHEMES)] for name, values in vectors())
    table("intervals", ["Signal", *(f"`{scheme}`" for scheme in SCHEMES)], rows)


def overload(scheme, count, seeds):
    absent, statuses = 0, collections.Counter()
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        keys = rng.choice(N, count, replace=False)
        values = rng.normal(size=count) if seed % 2 else np.ones(count)
        result = measured(keys, values, k=4, scheme=scheme, seed=seed).recover(10 * count)
        absent += int((~np.isin(result.keys, keys.astype(np.uint64))).sum())
        statuses[result.status] += 1
    return [absent, *(statuses[name] for name in ("exact", "approximate", "unresolved"))]


def overloads():
    rows = (
        [f"`{scheme}`", f"{count:,}", *overload(scheme, count, 1000)]
        for scheme in ("expander", "compact", "paper")
        for count in (80, 1000, 8000)
    )
    header = ["Scheme", "Keys given", "Absent keys listed", "Exact", "Approximate", "Unresolved"]
    table("overload", header, rows)


def lean_overloads():
    """A sketch for k = 4 holds about 1,500 keys. It gets one to four times that."""
    rng = np.random.default_rng(0)
    numbers = np.unique(rng.integers(0, 2**32, 7000))[:6000]
    addresses = pa.array(
        [str(ipaddress.ip_address(int(key) << 96 * (key % 2 == 1))) for key in numbers.tolist()]
    )
    quads = [str(ipaddress.ip_address(key)) for key in numbers.tolist()]
    cases = {
        "32-bit indices": ({"n": N}, numbers),
        "int64": ({"keys": "int64"}, numbers * -(2**30)),
        "addresses": ({"keys": "ip"}, addresses),
        "text": ({"keys": "text", "key_bytes": 10}, pa.array(numbers.astype("U"))),
        "bytes": ({"keys": "bytes", "key_bytes": 10}, pa.array(numbers.astype("S").tolist())),
        "`ipv4`": ({"keys": "ipv4"}, pa.array(quads)),
        "`uint32`": ({"keys": "uint32"}, numbers),
        "flows": ({"keys": FLOW}, [(a, quads[i % 9], i, 443, 6) for i, a in enumerate(quads)]),
        "a port and text": (
            {"keys": ("uint16", "text"), "key_bytes": 10},
            [(key % 2**16, str(key)) for key in numbers.tolist()],
        ),
        "pairs": ({"keys": ("index", "int64")}, [divmod(key, 2**16) for key in numbers.tolist()]),
    }

    def row(name, arguments, keys):
        plain, absent, listed = keys if isinstance(keys, list) else keys.tolist(), 0, 0
        for seed in range(1000):
            count, sketch = (
                1500 * (1 + seed % 4),
                gs.Sketch(4, scheme="lean", seed=seed, **arguments),
            )
            sketch.update(keys[:count], rng.normal(size=count) if seed % 8 < 4 else 1)
            found = set(sketch.recover(count).keys.tolist())
            absent, listed = absent + len(found.difference(plain[:count])), listed + len(found)
        return [name, f"{listed:,}", absent]

    rows = (row(name, *case) for name, case in cases.items())
    table("lean overload", ["Keys", "Keys listed", "Absent among them"], rows)


def noise():
    rng = np.random.default_rng(0)
    keys, values = scatter(np.arange(K), N), rng.choice([-1.0, 1.0], K)
    rows = []
    for scheme in ("lean", "robust"):
        clean = measured(keys, values, scheme=scheme)
        for sigma in (0.01, 0.1, 0.5, 1.0):
            y = clean.measurements
            result = clean.with_measurements(y + sigma * rng.normal(size=len(y))).recover()
            error = error_ratio(result, keys, values, k=0)
            rows.append([f"`{scheme}`", sigma, len(result), f"{error:.4f}", result.status])
    header = ["Scheme", "σ", "Keys listed", "‖x̂ − x‖₁ / ‖x‖₁", "Status"]
    table("noise", header, rows)


def main():
    warnings.filterwarnings("ignore", "This plan has")
    parts = {part.__name__: part for part in (intervals, noise, overloads, lean_overloads)}
    for name in sys.argv[1:] or parts:
        parts[name]()


if __name__ == "__main__":
    main()
