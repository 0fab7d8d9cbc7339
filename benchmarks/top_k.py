"""`TopK` beside `lean` and compiled DataSketches: recall, speed and size."""

import collections
import functools
import os
import statistics
import sys

import matplotlib.pyplot as plt
import numpy as np

import gpu_sparse as gs

import peers
from batches import against_peer, cut, fed, resident, stream
from harness import DOCS, K, N, accuracy, distinct, machine, packet_sizes, speedup, table
from streams import KEYS
from workloads import WORKLOADS, exact, recall_of

SEEDS = 3
CONTENDERS = {
    "TopK, 2.3 MB": "#2b6cb0",
    "Sketch (lean), 1.3 MB": "#90cdf4",
    "DataSketches, 0.3 MB": "#fbd38d",
    "DataSketches, 2.4 MB": "#dd6b20",
}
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
        yield name, [statistics.mean(column) for column in zip(*runs, strict=True)]


def plot_recalls(found):
    figure, ax = plt.subplots(figsize=(9, 6.2), layout="constrained")
    places = np.arange(len(found))
    for number, (name, colour) in enumerate(CONTENDERS.items()):
        shares = [each[number] for each in found.values()]
        bars = ax.barh(places + (number - 1.5) / 5, shares, 0.19, color=colour, label=name)
        ax.bar_label(bars, fmt="%.3f", padding=3, fontsize=8)
    ax.set_yticks(places, list(found))
    ax.set(xlabel="recall of the top 1,000", xlim=(0, 1.08), ylim=(len(found) - 0.5, -0.5))
    ax.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=4, frameon=False, fontsize=9)
    figure.savefig(DOCS / "recall.png", dpi=100)


def speeds():
    for title, name in STREAMS.items():
        keys, weights, arguments = stream(name)
        make = functools.partial(gs.TopK, K, **arguments)
        runs = [against_peer(make, keys, weights, size) for size in (100, 1000, len(weights))]
        unrepeated = KEYS[name][0](distinct(2_000_000))
        runs.append(against_peer(make, unrepeated, packet_sizes(2_000_000), 1000))
        lean = functools.partial(gs.Sketch, K, scheme="lean", **arguments)
        runs.append(against_peer(lean, keys, weights, 1000))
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
        found = dict(recalls())
        rows = ([name, *map("{:.3f}".format, shares)] for name, shares in found.items())
        table("top k recall", ["Workload", *CONTENDERS], rows)
        plot_recalls(found)
    if "speed" in wanted:
        top_k = ["100 rows a call", "1,000 rows", "one call", "1,000 rows that never repeat"]
        header = ["Keys", *(f"`TopK`, {each}" for each in top_k), "`Sketch`, 1,000 rows"]
        table("ingest", header, speeds())


if __name__ == "__main__":
    main(*[sys.argv[1:]] * (len(sys.argv) > 1))
