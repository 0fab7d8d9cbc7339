"""`TopK` beside `lean` and compiled DataSketches: recall, speed and size."""

import collections
import functools
import os
import statistics
import sys

import numpy as np

import gpu_sparse as gs

import peers
from batches import against_peer, cut, fed, resident, stream
from harness import K, N, accuracy, distinct, machine, packet_sizes, speedup, table
from streams import KEYS
from workloads import WORKLOADS, exact, recall_of

SEEDS = 3
STREAMS = {
    "IPv4 addresses": '`"ipv4"`',
    "Flows": "Flows",
    "Text of 16 bytes": "Text of 16 bytes",
    "URLs of 70 bytes": "URLs of 70 bytes",
}


def peer_recall(workload, truth, log_slots):
    """DataSketches takes no negative weights, so each sign of each stream gets a sketch.

    It gets the better of two readings: its estimates, and those less the smallest of them.
    """
    readings = collections.Counter(), collections.Counter()
    for sign, (keys, weights) in workload:
        for own in 1, -1:
            rows = own * weights > 0
            kept = peers.native_estimates(keys[rows], log_slots, abs(weights[rows]))
            for found, offset in zip(readings, (0, min(kept.values(), default=0)), strict=True):
                found.update({key: sign * own * (value - offset) for key, value in kept.items()})
    tops = (sorted(found.items(), key=lambda item: -abs(item[1]))[:K] for found in readings)
    return max(accuracy(dict(top), *truth)[0] for top in tops)


def recalls():
    top_k = functools.partial(gs.TopK, K, N)
    lean = functools.partial(gs.Sketch, K, N, scheme="lean")
    for name, draw in WORKLOADS.items():
        runs = []
        for seed in range(SEEDS):
            workload = draw(np.random.default_rng(seed))
            truth = exact(workload)
            ours = [recall_of(make, workload, truth) for make in (top_k, lean)]
            runs.append([*ours, *(peer_recall(workload, truth, slots) for slots in (14, 17))])
        yield [name, *(f"{statistics.mean(column):.3f}" for column in zip(*runs, strict=True))]


def speeds():
    for title, name in STREAMS.items():
        keys, weights, arguments = stream(name)
        make = functools.partial(gs.TopK, K, **arguments)
        runs = [against_peer(make, keys, weights, size) for size in (100, 1000, len(weights))]
        keys = KEYS[name][0](distinct(2_000_000))
        runs.append(against_peer(make, keys, packet_sizes(2_000_000), 1000))
        yield [title, *(speedup(ours, peer) for ours, peer, _ in runs)]


def sizes(copies=10):
    """Resident memory after a million rows in batches of 1,000 and a read, and saved size."""
    for title, name in list(STREAMS.items())[:3]:
        keys, weights, arguments = stream(name, 1_000_000)
        batches, _ = cut(keys, weights, 1000)
        cells = []
        for kind in gs.TopK, functools.partial(gs.Sketch, scheme="lean"):
            before = resident()
            held = [fed(functools.partial(kind, K, **arguments), batches) for _ in range(copies)]
            cells += [(resident() - before) / copies, len(held[0].to_bytes())]
            del held
        yield [title, *(f"{size / 1e6:.2f} MB" for size in cells)]


def main(wanted=("sizes", "recall", "speed")):
    print(machine())
    gs.set_threads(1)
    os.environ["GPU_SPARSE_SIMD"] = "avx2"
    if "sizes" in wanted:
        table("top k sizes", ["Keys", "`TopK`", "saved", "`lean`", "saved"], sizes())
    if "recall" in wanted:
        peer = ["DataSketches, 0.3 MB", "DataSketches, 2.4 MB"]
        table("top k recall", ["Workload", "`TopK`, 2.3 MB", "`lean`, 1.3 MB", *peer], recalls())
    if "speed" in wanted:
        header = ["Keys", "100 rows", "1,000 rows", "One call", "Distinct keys, 1,000 rows"]
        table("top k speed", header, speeds())


if __name__ == "__main__":
    main(*[sys.argv[1:]] * (len(sys.argv) > 1))
