"""`lean`'s time to recover, from a nearly empty sketch to a dense tail, for every kind of key."""

import sys

import numpy as np

import gpu_sparse as gs

from harness import K, distinct, machine, measured, race, table
from streams import KEYS

LOADS = (0.1, 1, 2, 3, 4, 5, 7, 10, 14, 20, 30, 50, 100, 1000)  # keys for each of the k
VALUES = {
    "10^7 / rank": lambda count: 10**7 // np.arange(1, count + 1),
    "±1": lambda count: np.random.default_rng(0).choice([-1, 1], count),
    "Gaussian": lambda count: np.random.default_rng(0).normal(size=count),
}
KINDS = {name: kind for name, kind in KEYS.items() if "burst" not in name and "ipv4" not in name}
KINDS["Text, sized for 32 bytes"] = KEYS["Text of 16 bytes"][0], {"keys": "text"}, 1


def sweep(names, k):
    """A dense tail is the greatest load, with values of 10^7 / rank."""
    for name in names:
        make, arguments, _ = KINDS[name]
        keys = make(distinct(max(LOADS) * K))

        def sketch(load, values, keys=keys, arguments=arguments):
            count = min(int(load * k), max(LOADS) * K)
            some = tuple(c[:count] for c in keys) if isinstance(keys, tuple) else keys[:count]
            return measured(some, values(count), k=k, scheme="lean", **arguments)

        dense, slowest = sketch(max(LOADS), VALUES["10^7 / rank"]), []
        for values in VALUES.values():
            ratios = {}
            for load in LOADS:
                timings = race({"dense": dense.recover, "own": sketch(load, values).recover}, 2)
                ratios[load] = min(timings["own"].runs) / min(timings["dense"].runs)
            load = max(ratios, key=ratios.get)
            slowest.append(f"{ratios[load]:.1f}× at {load}·k")
        yield [name, timings["dense"], *slowest]


def main(k=K):
    gs.set_threads(1)
    print(machine())
    header = ["Keys", "Dense tail", *(f"Slowest, {name}" for name in VALUES)]
    table(f"loads at k = {k}", header, sweep(KINDS, k))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
