"""Other updates, recovery and heavy changes beside the peers. streams.py has plain ingest."""

import functools
import itertools
from ipaddress import IPv4Address

import numpy as np

import gpu_sparse as gs

import peers
from harness import (
    FLOW,
    K,
    N,
    accuracy,
    finish,
    flows,
    machine,
    measured,
    packet_sizes,
    publish,
    race,
    scatter,
    speedup,
    table,
    texts,
    totals,
    zipf,
)
from streams import ours

SCHEMES = ("lean", "robust")
SCANNED = 2**24
TEXT = {"keys": "text", "key_bytes": 16, "n": 2**64}


def cell(timings, name, peer, factor=1.0):
    return f"{speedup(timings[name], timings[peer], factor)}, {timings[name]}"


def other_updates():
    keys, group_by = zipf(), peers.group_by(2)
    whole = np.random.default_rng(1).integers(-50, 101, len(keys)).astype(np.float64)
    for name, weights in ("Signed whole weights", whole), ("Fractional weights", whole / 7):
        peer = functools.partial(group_by, keys, weights, K)
        timings = race({"peer": peer, "lean": ours(keys, weights, threads=2)}, repeats=3)
        yield [f"{name}, two threads", f"DuckDB, {timings['peer']}", cell(timings, "lean", "peer")]
    few = keys[:1_000_000]

    def one_at_a_time():
        sketch = gs.Sketch(K, N, scheme="lean")
        peers.drain(map(sketch.update, few.tolist(), itertools.repeat(1)))
        return finish(sketch)

    gs.set_threads(1)
    timings = race({"peer": lambda: peers.frequent_items(few), "lean": one_at_a_time})
    yield [
        "One update a call",
        f"DataSketches from Python, {timings['peer']}",
        cell(timings, "lean", "peer"),
    ]


def recovery():
    truth = totals(zipf())
    sketches = {scheme: ours(*truth, threads=2, simd="", scheme=scheme)() for scheme in SCHEMES}
    count_sketch = peers.CountSketch().update(*truth)
    scan = {"scan": lambda: count_sketch.top(SCANNED, K)}
    timings = race(
        scan | {scheme: sketch.recover for scheme, sketch in sketches.items()}, repeats=5
    )

    def scores(found, truth=truth):
        return (f"{score:.3f}" for score in accuracy(found, *truth))

    for scheme, sketch in sketches.items():
        found, time = timings[scheme].result.to_dict(), cell(timings, scheme, "scan", N / SCANNED)
        yield [f"`{scheme}`", f"{sketch.plan.nbytes:,}", *scores(found), time]
    wide = measured(zipf(n=2**64), scheme="lean", n=2**64)
    time = race({"": wide.recover}, 3)[""]
    yield [
        "`lean`, n = 2^64",
        f"{wide.plan.nbytes:,}",
        *scores(time.result.to_dict(), totals(zipf(n=2**64))),
        time,
    ]
    weighted = totals(zipf(), packet_sizes(len(zipf())))
    packets = measured(flows(weighted[0]), weighted[1], scheme="lean", keys=FLOW)
    time = race({"": packets.recover}, 3)[""]
    found = {int(IPv4Address(key[0])): value for key, value in time.result.to_dict().items()}
    yield [
        "`lean`, flows with packet sizes",
        f"{packets.plan.nbytes:,}",
        *scores(found, weighted),
        time,
    ]
    text = measured(texts(truth[0]), truth[1], scheme="lean", **TEXT)
    time = race({"": text.recover}, 3)[""]
    found = {int(key.split("/")[1], 16): value for key, value in time.result.to_dict().items()}
    yield ["`lean`, text", f"{text.plan.nbytes:,}", *scores(found), time]
    yield [
        "DataSketches",
        f"{peers.SLOT_BYTES * 2**14:,}",
        *scores(largest(peers.native_estimates(zipf()))),
        "",
    ]


def files():
    sizes = packet_sizes(len(zipf()))
    for name, sketch in {
        "`lean`": measured(zipf(), scheme="lean"),
        "`lean`, packet sizes": measured(zipf(), sizes, scheme="lean"),
        "`lean`, fractions": measured(zipf(), sizes / 7, scheme="lean"),
        "`lean`, flows": measured(flows(zipf()), scheme="lean", keys=FLOW),
        "`robust`": measured(zipf(), scheme="robust"),
    }.items():
        data = sketch.to_bytes()
        timings = race({"save": sketch.to_bytes, "load": functools.partial(gs.from_bytes, data)})
        yield [name, f"{sketch.plan.nbytes:,}", f"{len(data):,}", *timings.values()]


def largest(estimates):
    return dict(sorted(estimates.items(), key=lambda pair: -abs(pair[1]))[:K])


def changes():
    """A thousand keys, of every rank, go up or down between two periods of Zipf traffic."""
    rng, log_slots = np.random.default_rng(2), 16
    moved = scatter(rng.choice(10**6, K, replace=False) + 1, N)
    for size, fresh in (10, False), (10, True), (300, False), (300, True), (3000, True):
        extra = [
            part.repeat(rng.integers(size, 2 * size, len(part))) for part in np.split(moved, 2)
        ]
        periods = [
            rng.permutation(np.concatenate([zipf(seed=i * fresh), extra[i]])) for i in (0, 1)
        ]
        truth = totals(np.concatenate(periods), np.repeat([-1, 1], list(map(len, periods))))
        rows = peers.SLOT_BYTES * 2**log_slots // 8
        before, after = (measured(keys, scheme="lean", rows=rows) for keys in periods)
        old, new = (peers.native_estimates(keys, log_slots) for keys in periods)
        theirs = largest({key: new.get(key, 0) - old.get(key, 0) for key in old | new})
        scores = (
            accuracy(found, *truth)[0] for found in ((after - before).recover().to_dict(), theirs)
        )
        yield [
            f"{size:,} to {2 * size:,}",
            "drawn afresh" if fresh else "the same",
            *(f"{s:.3f}" for s in scores),
        ]


def main():
    publish("machine", [machine("duckdb", "pyarrow", "torch")])
    table("other updates", ["Updates", "Against", "`lean`"], other_updates())
    header = ["Method", "Bytes", "Recall", "Error ratio", "`recover()` over the scan"]
    table("accuracy", header, recovery())
    table("saved", ["Sketch", "In memory", "Saved", "Saving", "Loading"], files())
    header = ["Changes", "Background", "`lean`", "Two DataSketches"]
    table("changes", header, changes())


if __name__ == "__main__":
    main()
