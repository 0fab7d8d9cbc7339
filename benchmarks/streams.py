"""Ingest of real kinds of stream, beside compiled DataSketches on the same keys and weights."""

import functools
import os
import sys

import numpy as np

import gpu_sparse as gs

import peers
from harness import (
    FLOW,
    distinct,
    flows,
    in_bursts,
    machine,
    measured,
    packet_sizes,
    race,
    scatter,
    speedup,
    table,
    texts,
    urls,
    zipf,
)


def narrow(keys):
    return keys.astype(np.uint32)


#: By name: how 32-bit keys become these, the sketch's arguments, and a share of the workload.
KEYS = {
    "32-bit integers": (narrow, {}, 1),
    '`"ipv4"`': (narrow, {"keys": "ipv4"}, 1),
    "64-bit integers": (lambda keys: scatter(keys, 2**64), {"n": 2**64}, 1),
    "Flows": (flows, {"keys": FLOW}, 1),
    "Flows in bursts of 20": (lambda keys: flows(in_bursts(keys)), {"keys": FLOW}, 1),
    'IPv4 as `"ip"`': (narrow, {"keys": "ip"}, 1),
    "Text of 16 bytes": (texts, {"keys": "text", "key_bytes": 16}, 0.4),
    "URLs of 70 bytes": (urls, {"keys": "text", "key_bytes": 70}, 0.4),
}


def heavy_tailed(count):
    """The bytes of whole flows: half are under 1,000, and the largest have gigabytes."""
    return np.ceil(500 * (1 + np.random.default_rng(1).pareto(1, count))).astype(np.int64)


#: By name: the peer's weights, and ours from those. It takes neither signs nor fractions.
WEIGHTS = {
    "1": (lambda count: None, lambda weights: 1),
    "Heavy-tailed": (heavy_tailed, lambda weights: weights),
    "Signed": (packet_sizes, lambda weights: np.where(weights % 3, weights, -weights)),
    "Fractional": (packet_sizes, lambda weights: weights / 7),
}


def ours(keys, values, /, *, threads=1, simd="avx2", **arguments):
    """A contender. Only `lean` heeds `simd`."""

    def run():
        gs.set_threads(threads)
        os.environ["GPU_SPARSE_SIMD"] = simd
        return measured(keys, values, **{"scheme": "lean"} | arguments)

    return run


@functools.lru_cache(maxsize=2)
def workloads(name):
    make, _, share = KEYS[name]
    made = [make(keys[: int(share * len(keys))]) for keys in (zipf(), distinct())]
    return [(keys, len(keys[0] if isinstance(keys, tuple) else keys)) for keys in made]


def against_peer(keys, count, weights, values, arguments, repeats=5):
    peer = functools.partial(peers.on_threads, keys, weights, arguments.get("threads", 1))
    timings = race({"peer": peer, "ours": ours(keys, values, **arguments)}, repeats)
    each = 1e9 * timings["ours"].median / count
    return f"{speedup(timings['ours'], timings['peer'])}, {each:.{int(each < 10)}f} ns"


def by_keys(names):
    for name in names:
        yield [
            name,
            *(
                against_peer(keys, count, sizes, sizes, KEYS[name][1] | {"threads": threads})
                for threads in (1, 2)
                for keys, count in workloads(name)
                for sizes in [packet_sizes(count)]
            ),
        ]


def by_weights(names):
    for name in names:
        for kind, (draw, convert) in WEIGHTS.items():
            cells = (
                against_peer(keys, count, weights, convert(weights), KEYS[name][1], 3)
                for keys, count in workloads(name)
                for weights in [draw(count)]
            )
            yield [name, kind, *cells]


def by_scheme():
    robust = (
        against_peer(keys, count, sizes, 1 if sizes is None else sizes, {"scheme": "robust"}, 3)
        for draw in (lambda count: None, packet_sizes)
        for keys, count in workloads("32-bit integers")
        for sizes in [draw(count)]
    )
    yield ["`robust`", *robust]
    cells = []
    for keys in zipf(), distinct():  # the least that a linear sketch can cost
        peer = functools.partial(peers.native_frequent_items, narrow(keys))
        timings = race({"peer": peer, "own": functools.partial(peers.native_count_sketch, keys)}, 3)
        cells.append(speedup(timings["own"], timings["peer"]))
    yield ["A compiled Count-Sketch", *cells, "", ""]


def main(wanted=("keys", "weights", "schemes")):
    print(machine())
    if "keys" in wanted:
        header = ["Keys", "Zipf", "Distinct", "Zipf, two threads", "Distinct, two threads"]
        table("streams", header, by_keys(KEYS))
    if "weights" in wanted:
        rows = by_weights(["32-bit integers", "Flows", "Text of 16 bytes"])
        table("weights", ["Keys", "Weights", "Zipf", "Distinct"], rows)
    if "schemes" in wanted:
        header = ["Scheme", "Zipf", "Distinct", "Zipf, packet sizes", "Distinct, packet sizes"]
        table("schemes", header, by_scheme())


if __name__ == "__main__":
    main(*[sys.argv[1:]] * (len(sys.argv) > 1))
