"""Exactly sparse signals in 100 seeds each, and what links and the outer code cost by key width."""

import itertools
import math
import random
import sys
import warnings

import gpu_sparse as gs

from harness import K, table

CASES = {32: (1, 10, 1000), 64: (1, 10, 1000), 128: (1, 10, 100), 512: (1, 10, 100)}
SIZES = (lambda rng: 1, lambda rng: rng.gauss(), lambda rng: 1e9 ** rng.random())


def is_exact(n, k, stride, size, seed):
    rng = random.Random(seed)
    start = rng.randrange(n // 2)
    keys = [start + stride * i if stride else rng.randrange(n) for i in range(k)]
    signal = {key: rng.choice([-1, 1]) * size(rng) for key in keys}
    sketch = gs.Sketch(k, n, seed=seed)
    sketch.update(list(signal), list(signal.values()))
    result = sketch.recover()
    found = result.to_dict()
    same_keys = result.exact and found.keys() == signal.keys()
    return same_keys and all(math.isclose(found[key], signal[key], rel_tol=1e-9) for key in signal)


def exactness():
    def row(bits, k):
        kinds = itertools.product((0, 1, 2 ** (bits - 11)), SIZES)
        wins = [sum(is_exact(2**bits, k, *kind, seed) for seed in range(100)) for kind in kinds]
        return [f"2^{bits}", k, f"{min(wins)}/100"]

    rows = (row(bits, k) for bits, ks in CASES.items() for k in ks)
    table("Exact recoveries, in the worst of nine kinds of signal", ["n", "k", "Seeds"], rows)


def capacity(scheme, bits):
    """The most entries of ±1, in steps of k / 10, that come back exactly."""
    rng, sketch, count = random.Random(0), gs.Sketch(K, 2**bits, scheme=scheme), 0
    while sketch.recover().exact:
        keys = [rng.randrange(2**bits) for _ in range(K // 10)]
        sketch.update(keys, [rng.choice([-1, 1]) for _ in keys])
        count += K // 10
    return (count - K // 10) / K


def widths():
    def row(bits):
        expander, compact, paper = (
            gs.plan(K, 2**bits, scheme=s) for s in ("expander", "compact", "paper")
        )
        sizes = [f"{plan.rows // K:,}" for plan in (expander, compact, paper)]
        nodes = f"{expander.stages[0].nodes_per_key} of {expander.stages[0].d1}"
        flat = f"{capacity('expander', bits)}, {capacity('compact', bits)}"
        return [bits, *sizes, f"{expander.rows / compact.rows:.1f}", nodes, flat]

    header = [
        "Key bits",
        "`expander`",
        "`compact`",
        "`paper`",
        "Ratio",
        "Nodes",
        "Flat capacity / k",
    ]
    table("Rows / k at k = 1000", header, map(row, (24, 32, 64, 128, 256, 512)))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "This plan has")
    for name in sys.argv[1:] or ("widths", "exactness"):
        {"widths": widths, "exactness": exactness}[name]()
