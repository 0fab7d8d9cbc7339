"""`gpu-sparse demo`: the heavy changes between two periods of generated traffic."""

import ipaddress
import time
from argparse import Namespace

import numpy as np

import gpu_sparse as gs

from .._decode.result import verdict
from .._support.checks import byte_size
from .._support.display import quantity, text_table
from .._support.types import Host
from .inputs import use_threads

_PACKETS, _EVENTS, _SHOWN = 1_000_000, 8, 12


def _traffic(rng: np.random.Generator) -> tuple[Host, Host]:
    """Source addresses and packet sizes: a long tail, and a few bursts of this period alone."""
    usual = rng.zipf(1.1, _PACKETS).astype(np.uint64) * np.uint64(2654435761) % np.uint64(2**32)
    bursts = rng.integers(0, 2**32, _EVENTS, np.uint64).repeat(rng.integers(300, 3000, _EVENTS))
    sources = np.concatenate([usual, bursts])
    return sources, rng.integers(64, 1500, len(sources))


def run(arguments: Namespace) -> None:
    """Sketch both periods, subtract, recover, and compare with exact counting."""
    use_threads(arguments)
    rng = np.random.default_rng(0)
    periods = [_traffic(rng), _traffic(rng)]
    sketches = [gs.Sketch(k=1000, n=2**32, scheme="lean", device=arguments.device) for _ in periods]
    start = time.perf_counter()
    for sketch, (sources, sizes) in zip(sketches, periods, strict=True):
        sketch.update(sources, sizes)
    change = sketches[1] - sketches[0]
    change.estimate([])  # waits for a GPU
    measured = time.perf_counter()
    result = change.recover(_SHOWN)
    recovered = time.perf_counter()

    keys, inverse = np.unique(np.concatenate([p[0] for p in periods]), return_inverse=True)
    exact = np.bincount(inverse, np.concatenate([-periods[0][1], periods[1][1]]))
    order = np.argsort(-abs(exact), kind="stable")
    truth = {key: rank for rank, key in enumerate(keys[order].tolist())}
    rows = [["source", "recovered change", "error", "true change", "true rank"]]
    for (key, value), error in zip(result.to_dict().items(), result.errors, strict=True):
        numbers = [
            f"{value:+,.0f}",
            f"±{quantity(round(error))}",
            f"{exact[order[truth[key]]]:+,.0f}",
        ]
        rows.append([str(ipaddress.IPv4Address(key)), *numbers, str(truth[key] + 1)])

    print(f"Two generated periods: {len(inverse):,} packets, {len(keys):,} of 2^32 sources.")
    print("The largest changes in bytes, from the difference of the two sketches alone:\n")
    print(text_table(rows) + "\n" + verdict(result))
    print(
        f"\nEach sketch takes {byte_size(change.plan.nbytes)}. On {change.device}, measuring took "
        f"{measured - start:.2f} s and recovery {recovered - measured:.2f} s."
    )
