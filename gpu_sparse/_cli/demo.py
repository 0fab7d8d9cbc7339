"""`gpu-sparse demo`: the heavy changes between two periods of generated flows."""

import time
from argparse import Namespace
from ipaddress import IPv4Address

import numpy as np

import gpu_sparse as gs

from .._base.checks import byte_size
from .._base.display import quantity, text_table
from .._base.types import Host
from .._core.decode.result import verdict
from .flags import use_threads

_PACKETS, _EVENTS, _SHOWN = 1_000_000, 8, 12
_FLOW = ("ipv4", "ipv4", "uint16", "uint16", "uint8")


def _traffic(rng: np.random.Generator) -> tuple[Host, Host]:
    """Packets' flow numbers and sizes: a long tail, and a few bursts of this period alone."""
    bursts = rng.integers(2**31, 2**32, _EVENTS).repeat(rng.integers(300, 3000, _EVENTS))
    numbers = np.concatenate([rng.zipf(1.1, _PACKETS) % 2**31, bursts])
    return numbers, rng.integers(40, 1501, len(numbers))


def _flows(numbers: Host) -> tuple[Host, ...]:
    """A flow for each number: from 10.0.0.0/8 to one of 254 servers, by HTTPS or DNS."""
    mixed = numbers.astype(np.uint64) * np.uint64(2654435761) % np.uint64(2**32)
    source, server, dns = 0x0A000000 + (mixed >> 8), 0xC0000201 + mixed % 254, mixed % 7 == 0
    port = 32768 + mixed % 256 * 100 + mixed % 97
    return source, server, port, np.where(dns, 53, 443), np.where(dns, 17, 6)


def run(arguments: Namespace) -> None:
    """Sketch both periods, subtract, recover, and compare with exact counting."""
    use_threads(arguments)
    rng = np.random.default_rng(0)
    periods = [_traffic(rng), _traffic(rng)]
    sketches = [
        gs.Sketch(k=1000, keys=_FLOW, scheme="lean", device=arguments.device) for _ in periods
    ]
    packets = [(_flows(numbers), sizes) for numbers, sizes in periods]
    start = time.perf_counter()
    for sketch, (flows, sizes) in zip(sketches, packets, strict=True):
        sketch.update(flows, sizes)
    change = sketches[1] - sketches[0]
    change.estimate([])  # waits for a GPU
    measured = time.perf_counter()
    result = change.recover(_SHOWN)
    recovered = time.perf_counter()

    keys, inverse = np.unique(np.concatenate([p[0] for p in periods]), return_inverse=True)
    exact = np.bincount(inverse, np.concatenate([-periods[0][1], periods[1][1]]))
    order = np.argsort(-abs(exact), kind="stable")[:1000]
    largest = zip(*(column.tolist() for column in _flows(keys[order])), strict=True)
    ranks = {(*map(str, map(IPv4Address, f[:2])), *f[2:]): rank for rank, f in enumerate(largest)}
    rows = [["flow", "recovered change", "error", "true change", "true rank"]]
    for (flow, value), error in zip(result.to_dict().items(), result.errors, strict=True):
        name = "{0}:{2} > {1}:{3} ".format(*flow) + ("UDP" if flow[4] == 17 else "TCP")
        true = f"{exact[order[ranks[flow]]]:+,.0f}", str(ranks[flow] + 1)
        rows.append([name, f"{value:+,.0f}", f"±{quantity(round(error))}", *true])

    print(f"Two generated periods: {len(inverse):,} packets in {len(keys):,} flows.")
    print("The largest changes in bytes, from the difference of the two sketches alone:\n")
    print(text_table(rows) + "\n" + verdict(result))
    print(
        f"\nEach sketch takes {byte_size(change.plan.nbytes)}. On {change.device}, measuring took "
        f"{measured - start:.2f} s and recovery {recovered - measured:.2f} s."
    )
