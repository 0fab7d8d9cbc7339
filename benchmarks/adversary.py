"""What certainty costs: `proved` on the Zipf workload, and `robust` on its slowest inputs."""

import csv
import functools
import gzip
import json

import numpy as np

import gpu_sparse as gs
from gpu_sparse import audit

import peers
from harness import DOCS, K, N, accuracy, distinct, measured, race, speedup, table, totals, zipf

SCANNED = 2**24
SIGNALS = DOCS.parent / "tests" / "audit" / "signals"


def proved():
    keys = zipf(10**6)
    truth = totals(keys)
    count_sketch = peers.CountSketch().update(*truth)
    peers.on_threads(keys, None, 2)  # builds the peer
    for k in 30, K:
        ingest = race(
            {
                "ours": functools.partial(measured, keys, k=k, scheme="proved"),
                "peer": functools.partial(peers.on_threads, keys, None, 2),
            },
            0,
        )
        sketch = ingest["ours"].result
        scan = functools.partial(count_sketch.top, SCANNED, k)
        recovery = race({"ours": sketch.recover, "scan": scan}, 0)
        yield [
            f"{k:,}",
            f"{sketch.plan.rows // k:,}",
            f"{sketch.plan.nbytes / 1e6:,.0f} MB",
            f"{len(keys) / ingest['ours'].median:,.0f}",
            f"1/{ingest['ours'].median / ingest['peer'].median:,.0f}",
            f"{speedup(*recovery.values(), N / SCANNED).split()[0]}, {recovery['ours']}",
            f"{accuracy(recovery['ours'].result.to_dict(), *truth, k)[1]:.4f}",
        ]


def hard_inputs():
    for case in json.loads((SIGNALS / "signals.json").read_text()):
        with gzip.open(SIGNALS / case["file"], "rt") as file:
            rows = [(int(row["key"]), float(row["value"])) for row in csv.DictReader(file)]
        yield f"`{case['file'].partition('.')[0]}`", case["sketch"], *zip(*rows, strict=True)
    for load in 4, 8:
        keys, signs = distinct(load * 300), np.random.default_rng(0).choice([-1, 1], load * 300)
        yield f"{load}·k random entries of ±1", {"k": 300, "n": N, "scheme": "robust"}, keys, signs


def robust():
    for name, arguments, keys, values in hard_inputs():
        arguments = {"n": 2**64} | arguments
        usual = measured(zipf(10**6, arguments["n"]), **arguments)
        hard = measured(list(keys), list(values), **arguments)
        ordinary, own = race({"": usual.recover}, 3)[""], race({"": hard.recover}, 0)[""]
        ratio = audit.error_ratio(own.result, list(map(int, keys)), values)
        yield [
            name,
            f"{1 + hard.plan.eps:g}",
            f"{ratio:.3f}",
            own,
            f"{own.median / ordinary.median:.0f}×",
        ]


def main():
    gs.set_threads(2)
    header = ["k", "Rows / k", "Size", "Updates a second", "Of DataSketches' speed"]
    table("proved", [*header, "`recover()` over the scan", "Error ratio"], proved())
    table("hard inputs", ["Signal", "Bound", "Error ratio", "Time", "Over ordinary data"], robust())


if __name__ == "__main__":
    main()
