"""Exactly sparse signals in 100 seeds each, and sizes by key width."""

import itertools
import random
import sys
import warnings

import gpu_sparse as gs

from harness import K, table

CASES = {
    "lean": {32: (1, 10, 1000), 64: (1, 10, 1000), "text": (1, 10, 1000)},
    "expander": {32: (1, 10, 1000), 64: (1, 10, 1000), 128: (1, 10, 100), 512: (1, 10, 100)},
}
SIZES = (lambda rng: 1, lambda rng: rng.gauss(), lambda rng: 1e9 ** rng.random())


def is_exact(scheme, bits, k, stride, size, seed):
    rng = random.Random(seed)
    if bits == "text":
        arguments, keys = (
            {"keys": "text"},
            [f"/a/long/and/shared/prefix/{seed}/{i}" for i in range(k)],
        )
    else:
        arguments, start = {"n": 2**bits}, rng.randrange(2 ** (bits - 1))
        keys = [start + stride * i if stride else rng.randrange(2**bits) for i in range(k)]
    signal = {key: rng.choice([-1, 1]) * size(rng) for key in keys}
    sketch = gs.Sketch(k, scheme=scheme, seed=seed, **arguments)
    sketch.update(list(signal), list(signal.values()))
    result = sketch.recover()
    found, slack = result.to_dict(), 1e-15 * max(map(abs, signal.values()))
    same_keys = result.exact and found.keys() == signal.keys()
    return same_keys and all(abs(found[key] - signal[key]) <= slack for key in signal)


def exactness(scheme):
    def row(bits, k):
        kinds = itertools.product([0] if bits == "text" else (0, 1, 2 ** (bits - 11)), SIZES)
        wins = [
            sum(is_exact(scheme, bits, k, *kind, seed) for seed in range(100)) for kind in kinds
        ]
        return [bits, k, f"{min(wins)}/100"]

    rows = (row(bits, k) for bits, ks in CASES[scheme].items() for k in ks)
    table(
        f"`{scheme}`: exact recoveries, in the worst kind of signal", ["Keys", "k", "Seeds"], rows
    )


def capacity(scheme, bits):
    """The most entries of ±1, in steps of k / 10 from 2.5·k, that come back exactly."""
    rng, sketch, count = random.Random(0), gs.Sketch(K, 2**bits, scheme=scheme), 0
    while count < 5 * K // 2 or sketch.recover().exact:
        keys = [rng.randrange(2**bits) for _ in range(K // 10)]
        sketch.update(keys, [rng.choice([-1, 1]) for _ in keys])
        count += K // 10
    return (count - K // 10) / K


def widths():
    schemes = ("lean", "compact", "expander", "robust", "paper")
    rows = (
        [bits, *(f"{gs.plan(K, 2**bits, scheme=scheme).rows // K:,}" for scheme in schemes)]
        + [", ".join(str(capacity(scheme, bits)) for scheme in schemes[:3])] * (bits <= 64)
        for bits in (32, 64, 128, 256, 512)
    )
    table(
        "Rows / k at k = 1000",
        ["Key bits", *(f"`{s}`" for s in schemes), "Flat capacity / k"],
        rows,
    )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "This plan has")
    for name in sys.argv[1:] or ("widths", *CASES):
        widths() if name == "widths" else exactness(name)
