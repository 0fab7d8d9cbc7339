"""`gpu-sparse demo`: the heaviest flows in generated traffic, and the largest changes."""

import sys
import time
from argparse import Namespace
from ipaddress import IPv4Address

import numpy as np

import gpu_sparse as gs

from .._base.checks import byte_size
from .._base.display import text_table
from .._base.types import Host
from .._core.decode.result import verdict
from .flags import use_threads

_PACKETS = 1_000_000
_EVENTS = 8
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


def _beside_the_truth(result: gs.Recovery, heading: str, numbers: Host, sizes: Host) -> str:
    """A result as a table, with each flow's total and rank from counting every packet."""
    distinct, places = np.unique(numbers, return_inverse=True)
    exact = np.bincount(places, sizes)
    order = np.argsort(-abs(exact), kind="stable")[:1000]
    largest = zip(*(column.tolist() for column in _flows(distinct[order])), strict=True)
    ranks = {(*map(str, map(IPv4Address, f[:2])), *f[2:]): rank for rank, f in enumerate(largest)}
    assert result.lower is not None and result.upper is not None
    rows = [["flow", heading, "at least", "at most", "true", "true rank"]]
    for (flow, value), lower, upper in zip(result, result.lower, result.upper, strict=True):
        name = "{0}:{2} > {1}:{3} ".format(*flow) + ("UDP" if flow[4] == 17 else "TCP")
        figures = value, lower, upper, exact[order[ranks[flow]]], ranks[flow] + 1
        rows.append([name, *map("{:,.0f}".format, figures)])
    return f"{text_table(rows)}\n{verdict(result)}"


def run(arguments: Namespace) -> None:
    """Give two periods to a `TopK` each, and compare their answers with exact counting."""
    use_threads(arguments)
    rng = np.random.default_rng(0)
    (old_numbers, old_sizes), (numbers, sizes) = _traffic(rng), _traffic(rng)
    packets = [(_flows(old_numbers), old_sizes), (_flows(numbers), sizes)]
    before = gs.TopK(k=1000, keys=_FLOW, device=arguments.device)
    after = before.empty_like()
    started = time.perf_counter()
    before.update(*packets[0])
    after.update(*packets[1])
    heaviest, changes = after.recover(4), gs.diff(before, after, k=_EVENTS)
    seconds = time.perf_counter() - started

    both = np.concatenate([old_numbers, numbers])
    print(f"Two generated periods: {len(both):,} packets in {len(np.unique(both)):,} flows.\n")
    print("The heaviest flows of the second period:\n")
    print(_beside_the_truth(heaviest, "bytes", numbers, sizes))
    print("\nThe flows that changed most:\n")
    print(_beside_the_truth(changes, "change", both, np.concatenate([-old_sizes, sizes])))
    print(
        f"\nEach period's TopK takes {byte_size(sys.getsizeof(after))}. On {after.device}, "
        f"counting and both answers took {seconds:.2f} s."
    )
