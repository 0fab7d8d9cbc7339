"""Other inputs, `scan` against Count-Sketch, and recovery against LP and OMP."""

import functools
import ipaddress
import warnings

import numpy as np
import pyarrow as pa

import gpu_sparse as gs

import baselines
import peers
from harness import K, N, accuracy, finish, measured, race, speedup, table, zipf


def dense(x, **arguments):
    sketch = gs.Sketch(**{"k": K, "n": N} | arguments)
    sketch.update_dense(x)
    return finish(sketch)


def inputs():
    numbers = zipf()[:1_000_000]
    text = np.strings.add("user-", numbers.astype("U10"))
    addresses = [
        str(ipaddress.ip_address(key << 96 if key % 2 else key)) for key in numbers.tolist()
    ]
    cases = {
        "text, Arrow": (pa.array(text), {"keys": "text"}),
        "text, NumPy": (text, {"keys": "text"}),
        "IP, Arrow": (pa.array(addresses), {"keys": "ip"}),
        "IP, NumPy": (np.array(addresses), {"keys": "ip"}),
    }
    runs = {
        name: functools.partial(measured, keys, n=2**64, **arguments)
        for name, (keys, arguments) in cases.items()
    }
    runs["`update_dense`"] = functools.partial(
        dense, np.random.default_rng(0).normal(size=len(numbers))
    )
    strings = text.astype(object)
    for name, run in runs.items():
        contenders = {
            scheme: functools.partial(run, scheme=scheme) for scheme in ("expander", "compact")
        }
        timings = race(contenders | {"peer": lambda: peers.frequent_items(strings)}, 3)
        yield [name] + [
            f"{1 / timings[s].median:.1f} M/s, {speedup(timings[s], timings['peer'])}"
            for s in contenders
        ]


def scan():
    n, rng = 2**24, np.random.default_rng(0)
    keys, x = np.arange(n, dtype=np.uint64), rng.choice([-1, 1], n) / (1.0 + rng.permutation(n))
    ingest = race(
        {
            "ours": lambda: dense(x, n=n, scheme="scan"),
            "peer": lambda: peers.CountSketch().update(keys, x),
        },
        3,
    )
    ours, peer = ingest["ours"].result, ingest["peer"].result
    recovery = race({"ours": lambda: ours.recover().to_dict(), "peer": lambda: peer.top(n, K)}, 3)
    for name, label, size in (
        ("ours", "`scan`", ours.plan.nbytes),
        ("peer", "Count-Sketch", peer.rows.nbytes),
    ):
        times = [f"{t[name]}, {speedup(t[name], t['peer'])}" for t in (ingest, recovery)]
        yield [
            label,
            f"{size:,}",
            *times,
            *(f"{a:.3f}" for a in accuracy(recovery[name].result, keys, x)),
        ]


def solvers():
    n, k, rng = 2**14, 32, np.random.default_rng(0)
    x = rng.choice([-1, 1], n) / (1.0 + rng.permutation(n)) ** 1.5
    tail = np.sort(abs(x))[:-k].sum()
    decoders, rows = {}, {}
    for name, kind in (
        ("LP (HiGHS)", baselines.LinearProgram),
        ("OMP", baselines.OrthogonalMatchingPursuit),
    ):
        system = kind(n, k, 24 * k)
        decoders[name], rows[name] = (
            functools.partial(system.decode, system.measure(x)),
            system.rows,
        )
    for scheme in ("expander", "compact", "scan"):
        sketch = dense(x, k=k, n=n, scheme=scheme)
        decoders[f"`{scheme}`"] = lambda sketch=sketch: sketch.recover().to_dense()
        rows[f"`{scheme}`"] = sketch.plan.rows
    timings = race(decoders, 2)
    for name, timing in timings.items():
        ratio = abs(timing.result - x).sum() / tail
        yield [
            name,
            f"{rows[name]:,}",
            timing,
            speedup(timing, timings["LP (HiGHS)"]),
            f"{ratio:.3f}",
        ]


def main():
    warnings.filterwarnings("ignore", "This plan has")
    title = "A million Zipf updates, against DataSketches on the text keys"
    table(title, ["Input", "`expander`", "`compact`"], inputs())
    header = ["Method", "Bytes", "Measure", "Recover", "Recall", "Error ratio"]
    table("A dense power law, n = 2^24, k = 1000", header, scan())
    header = ["Method", "Rows", "Decode", "Against LP", "Error ratio"]
    table("A dense power law, n = 2^14, k = 32", header, solvers())


if __name__ == "__main__":
    main()
