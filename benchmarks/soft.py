"""What soft decoding adds to peeling, and `gs.diff` to a plain difference."""

import functools
import statistics
from unittest import mock

import numpy as np

import gpu_sparse as gs
from gpu_sparse._schemes.lean import soft

from harness import FLOW, K, N, accuracy, flows, machine, race, table, totals
from workloads import WORKLOADS, exact, sides, zipf_packets

SEEDS = 3
CASES = {
    "32-bit keys, 80,000 rows, Zipf(1.1)": (1.1, {"n": N, "rows": 80_000}),
    "32-bit keys, 80,000 rows, Zipf(0.8) over 10^6 keys": (0.8, {"n": N, "rows": 80_000}),
    "Flows, 320,000 rows, Zipf(1.1)": (1.1, {"keys": FLOW, "rows": 320_000}),
}


def peeled(sketch):
    with mock.patch.object(soft, "is_worthwhile", return_value=False):
        return sketch.recover()


def top_of(columns, counts, arguments):
    """The true top keys as a result names them: from a sketch that holds nothing else."""
    rows = np.flatnonzero(counts >= np.sort(counts)[-K])
    alone = gs.Sketch(2 * K, scheme="lean", **(arguments | {"rows": None}))
    is_tuple = isinstance(columns, tuple)
    alone.update(tuple(part[rows] for part in columns) if is_tuple else columns[rows])
    found = alone.recover()
    assert found.exact
    return set(found.keys.tolist())


def decoders():
    for name, (exponent, arguments) in CASES.items():
        runs = []
        for seed in range(SEEDS):
            keys, _ = zipf_packets(np.random.default_rng(seed), exponent, 10**6, 5_000_000)
            keys, counts = totals(keys)
            columns = flows(keys) if "keys" in arguments else keys
            sketch = gs.Sketch(K, scheme="lean", seed=seed, **arguments)
            sketch.update(columns, counts)
            top = top_of(columns, counts, arguments)
            timings = race({"peeling": functools.partial(peeled, sketch), "soft": sketch.recover})
            recalls = [len(top & set(t.result.keys.tolist())) / K for t in timings.values()]
            runs.append([*recalls, timings["soft"].median / timings["peeling"].median])
        before, after, time = map(statistics.mean, zip(*runs, strict=True))
        yield [name, f"{before:.3f}", f"{after:.3f}", f"{time:.1f}×"]


def differences():
    for name, draw in WORKLOADS.items():
        runs = []
        for seed in range(SEEDS):
            workload = draw(np.random.default_rng(seed))
            if len(workload) == 1:
                break
            before, after = sides(functools.partial(gs.Sketch, K, N, scheme="lean"), workload)
            results = (after - before).recover(), gs.diff(before, after, k=K)
            truth = exact(workload)
            runs.append([accuracy(result.to_dict(), *truth)[0] for result in results])
        if runs:
            yield [name, *(f"{statistics.mean(column):.3f}" for column in zip(*runs, strict=True))]


def main():
    print(machine())
    header = ["Workload", "Recall, peeling alone", "With soft decoding", "Time over peeling's"]
    table("soft decoding", header, decoders())
    table("diff", ["Workload", "`(after - before).recover()`", "`gs.diff`"], differences())


if __name__ == "__main__":
    main()
