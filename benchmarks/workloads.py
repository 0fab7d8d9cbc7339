"""Streams of three million packets, on which counters and linear sketches each have their day.

A workload is a list of (keys, weights) with signs. A change is its second stream minus its first.
"""

import numpy as np

from harness import N, accuracy, scatter, totals

PACKETS = 3_000_000


def zipf_packets(rng, exponent=1.1, keys=2**24, count=PACKETS):
    """Zipf keys with packet sizes. At an exponent of 1 or less, there are only so many `keys`."""
    if exponent > 1:
        ranks = rng.zipf(exponent, count)
    else:
        shares = np.cumsum(np.arange(1.0, keys + 1) ** -exponent)
        ranks = np.searchsorted(shares, rng.random(count) * shares[-1]) + 1
    return scatter(ranks, N), rng.integers(40, 1501, count)


def with_small_changes(rng, stream):
    """The same packets, and somewhere one more for each of 1,000 new keys."""
    keys = scatter(2**31 + np.arange(1000), N)
    sizes, places = rng.integers(1500, 3000, 1000), rng.integers(0, len(stream[0]), 1000)
    return np.insert(stream[0], places, keys), np.insert(stream[1], places, sizes)


def changes(rng, lost=0.0):
    before = zipf_packets(rng)
    arrived = rng.random(PACKETS) >= lost
    return [(-1, before), (1, with_small_changes(rng, tuple(part[arrived] for part in before)))]


def sliding_window(rng):
    """Each packet is taken back a tenth of the stream later."""
    keys, sizes = zipf_packets(rng)
    old = slice(PACKETS - PACKETS // 10)
    when = np.concatenate([np.arange(PACKETS), np.arange(PACKETS)[old] + PACKETS // 10])
    order = np.argsort(when, kind="stable")
    return [(1, (np.append(keys, keys[old])[order], np.append(sizes, -sizes[old])[order]))]


def random_signs(rng):
    keys, sizes = zipf_packets(rng)
    return [(1, (keys, sizes * rng.choice([-1, 1], PACKETS)))]


WORKLOADS = {
    "Zipf 1.1": lambda rng: [(1, zipf_packets(rng))],
    "Zipf 0.8 over 2^24 keys": lambda rng: [(1, zipf_packets(rng, 0.8))],
    "Changes, background drawn afresh": lambda rng: [(s, zipf_packets(rng)) for s in (-1, 1)],
    "Small changes, same background": changes,
    "The same with 1% of packets lost": lambda rng: changes(rng, 0.01),
    "A window, each update taken back later": sliding_window,
    "Weights of random sign": random_signs,
}


def exact(workload):
    """Its distinct keys and their totals."""
    keys = np.concatenate([keys for _, (keys, _) in workload])
    return totals(keys, np.concatenate([sign * weights for sign, (_, weights) in workload]))


def sides(make, workload):
    """A sketch of each of its streams."""
    sketches = [make() for _ in workload]
    for sketch, (_, stream) in zip(sketches, workload, strict=True):
        sketch.update(*stream)
    return sketches


def recall_of(make, workload, truth):
    """The share of the true top keys that a sketch, or a difference of two, lists."""
    *before, after = sides(make, workload)
    return accuracy((after - before[0] if before else after).recover().to_dict(), *truth)[0]
