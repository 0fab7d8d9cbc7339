"""Exactly sparse signals in 100 seeds each, and sizes by key width."""

import itertools
import random
import sys
import warnings
from ipaddress import IPv4Address

import gpu_sparse as gs

from harness import FLOW, K, table

NARROW = ["ipv4", "uint8", "uint16", "uint32", ("ipv4", "uint16"), FLOW, ("uint16", "text")]
CASES = {
    "lean": dict.fromkeys([32, 64, "text", *NARROW], (1, 10, 1000)),
    "robust": {"ipv4": (10,)},
    "proved": {"ipv4": (1,)},
}
SIZES = (lambda rng: 1, lambda rng: rng.gauss(), lambda rng: 1e9 ** rng.random())


def draw(kind, rng):
    """A random key of a named type."""
    if isinstance(kind, tuple):
        return tuple(draw(part, rng) for part in kind)
    if kind == "text":
        return f"/a/long/and/shared/prefix/{rng.randrange(10**6)}"
    return (
        str(IPv4Address(rng.getrandbits(32))) if kind == "ipv4" else rng.getrandbits(int(kind[4:]))
    )


def is_exact(scheme, bits, k, stride, size, seed):
    rng = random.Random(seed)
    if isinstance(bits, int):
        arguments, start = {"n": 2**bits}, rng.randrange(2 ** (bits - 1))
        keys = [start + stride * i if stride else rng.randrange(2**bits) for i in range(k)]
    else:
        arguments, keys = {"keys": bits}, [draw(bits, rng) for _ in range(k)]
    signal = {key: rng.choice([-1, 1]) * size(rng) for key in keys}
    sketch = gs.Sketch(k, scheme=scheme, seed=seed, **arguments)
    sketch.update(list(signal), list(signal.values()))
    result = sketch.recover()
    found, slack = result.to_dict(), 1e-15 * max(map(abs, signal.values()))
    same_keys = result.exact and found.keys() == signal.keys()
    return same_keys and all(abs(found[key] - signal[key]) <= slack for key in signal)


def exactness():
    def wins(scheme, bits, k):
        kinds = itertools.product((0, 1, 2 ** (bits - 11)) if isinstance(bits, int) else [0], SIZES)
        return min(sum(is_exact(scheme, bits, k, *kind, s) for s in range(100)) for kind in kinds)

    def row(scheme, cases):
        names = (f"{bits} bits" if isinstance(bits, int) else f"`{bits}`" for bits in cases)
        sizes = sorted({k for ks in cases.values() for k in ks})
        fewest = min(wins(scheme, bits, k) for bits, ks in cases.items() for k in ks)
        return [f"`{scheme}`", ", ".join(names), ", ".join(map(str, sizes)), fewest]

    rows = itertools.starmap(row, CASES.items())
    table("exactness", ["Scheme", "Keys", "k", "Fewest exact, of 100 seeds"], rows)


def capacity(scheme, bits):
    """The most entries of ±1, in steps of k / 10 from 2.5·k, that come back exactly."""
    rng, sketch, count = random.Random(0), gs.Sketch(K, 2**bits, scheme=scheme), 0
    while count < 5 * K // 2 or sketch.recover().exact:
        keys = [rng.randrange(2**bits) for _ in range(K // 10)]
        sketch.update(keys, [rng.choice([-1, 1]) for _ in keys])
        count += K // 10
    return (count - K // 10) / K


def widths():
    def size(scheme, bits):
        wide = scheme == "proved" and bits > 64
        return "" if wide else f"{gs.plan(K, 2**bits, scheme=scheme).rows // K:,}"

    schemes = ("lean", "robust", "proved", "paper", "expander", "compact")
    rows = [[bits, *(size(s, bits) for s in schemes)] for bits in (32, 64, 128, 256, 512)]
    table("widths", ["Key bits", *(f"`{scheme}`" for scheme in schemes)], rows)
    rows = (
        [f"`{scheme}`", *(f"{capacity(scheme, bits)}·k" for bits in (32, 64))]
        for scheme in ("lean", "expander", "compact")
    )
    table("capacity", ["Scheme", "32 bits", "64 bits"], rows)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "This plan has")
    for name in sys.argv[1:] or ("widths", "exactness"):
        globals()[name]()
