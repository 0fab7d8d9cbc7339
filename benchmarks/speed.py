"""Ingest and recovery beside the peers, as ratios within one run."""

import functools
import itertools

import numpy as np

import gpu_sparse as gs

import peers
from harness import (
    K,
    N,
    accuracy,
    describe_machine,
    distinct,
    finish,
    measured,
    race,
    speedup,
    table,
    totals,
    zipf,
)

SCHEMES = ("expander", "compact")
SCANNED = 2**24


def ours(run):
    return {scheme: functools.partial(run, scheme) for scheme in SCHEMES}


def row(name, against, timings, factor=1.0):
    cells = [f"{speedup(timings[s], timings['peer'], factor)}, {timings[s]}" for s in SCHEMES]
    return [name, f"{against}, {timings['peer']}", *cells]


def one_at_a_time(scheme, keys):
    sketch = gs.Sketch(K, N, scheme=scheme)
    peers.drain(map(sketch.update, keys.tolist(), itertools.repeat(1)))
    return finish(sketch)


def cell_adds(threads):
    """Against a bare loop on memory of the sketch's size, and of one table's."""
    keys, cells = distinct(), {"sketch": [], "table": []}
    for scheme in SCHEMES:
        plan = gs.plan(K, N, scheme=scheme)
        adds = len(keys) * plan.cells_per_key
        sizes = {"sketch": plan.rows // 8 // threads, "table": plan.stages[0].b2}
        timings = race(
            {"ours": functools.partial(measured, keys, scheme=scheme)}
            | {n: functools.partial(peers.bare_adds, s, adds, threads) for n, s in sizes.items()}
        )
        rate = f"{adds / timings['ours'].median / 1e6:,.0f} M/s"
        for name in cells:
            cells[name].append(f"{speedup(timings['ours'], timings[name])}, {rate}")
    return [["Cell adds", f"bare loop, a {name}'s size", *found] for name, found in cells.items()]


def compare(threads):
    gs.set_threads(threads)
    keys, group_by = zipf(), peers.group_by(threads)
    weights = np.random.default_rng(1).integers(-50, 101, len(keys)).astype(np.float64)
    rows = []
    for name, data in ("Ingest, Zipf", keys), ("Ingest, distinct keys", distinct()):
        peer = {"peer": functools.partial(peers.frequent_items, data)}
        timings = race(peer | ours(lambda scheme, data=data: measured(data, scheme=scheme)))
        rows.append(row(name, "DataSketches", timings))
    peer = {"peer": lambda: group_by(keys, weights, K)}
    timings = race(peer | ours(lambda scheme: measured(keys, weights, scheme=scheme)))
    rows.append(row("Ingest, signed Zipf", "DuckDB", timings))
    peer = {"peer": lambda: peers.frequent_items(keys)}
    timings = race(peer | ours(lambda scheme: one_at_a_time(scheme, keys)), repeats=3)
    rows.append(row("One update a call", "DataSketches", timings))
    count_sketch = peers.CountSketch().update(*totals(keys))
    sketches = {scheme: measured(keys, scheme=scheme).recover for scheme in SCHEMES}
    timings = race({"peer": lambda: count_sketch.top(SCANNED, K)} | sketches, repeats=15)
    rows.append(row("`recover()`, Zipf", "scan of 2^32 = 256 × 2^24", timings, N / SCANNED))
    header = ["Measure", "Against", *(f"`{scheme}`" for scheme in SCHEMES)]
    table(f"{threads} thread{'s' * (threads > 1)}", header, rows + cell_adds(threads))


def sizes_and_accuracy():
    keys, rows = zipf(), []
    truth = totals(keys)
    for scheme in SCHEMES:
        sketch = measured(keys, scheme=scheme)
        rows.append((f"`{scheme}`", sketch.plan.nbytes, sketch.recover().to_dict()))
    frequent = peers.frequent_items(keys)
    # A full map of 2^14 slots, each with a key, a count and a 2-byte state.
    rows.append(("DataSketches", 18 * 2**14, peers.frequent_items_top(frequent, K)))
    exact = peers.group_by(1)(keys, np.ones(len(keys)), K)
    rows.append(("DuckDB (16 bytes a distinct key)", 16 * len(truth[0]), exact))
    table(
        "Size and accuracy on the Zipf workload",
        ["Method", "Bytes", "Recall", "Error ratio"],
        [[n, f"{size:,}", *(f"{a:.3f}" for a in accuracy(top, *truth))] for n, size, top in rows],
    )


def main():
    describe_machine("datasketches", "duckdb")
    for threads in sorted({gs.get_threads(), 1}, reverse=True):
        compare(threads)
    gs.set_threads(None)
    sizes_and_accuracy()


if __name__ == "__main__":
    main()
