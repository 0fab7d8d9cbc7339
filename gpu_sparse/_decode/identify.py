"""Identification (section 4): a candidate set I from the residual, in each scheme's way."""

import math
from typing import NamedTuple

import numpy as np

from .._backends.protocol import Backend, Estimates, rank_scale, split_ranks, to_host
from .._matrix import Block
from .._types import Array, Host
from .graph import Nodes
from .outer import OuterDecoder
from .rows import distinct_rows


class Candidates(NamedTuple):
    """Keys to estimate, and how they were come by."""

    words: Host
    nodes: int
    clusters: int = 0
    list_decoded: int = 0


def decode_nodes(
    backend: Backend, block: Block, y: Array, peak: float, floor: float, thorough: bool
) -> Nodes:
    """Take the O(s/ε) heaviest first-layer buckets of each repetition and read their messages."""
    stage, scale = block.stage, rank_scale(peak)
    # `compact` runs at a higher load, where many light buckets get a heavy median by chance.
    count = stage.b2 * (1 if stage.kind == "linked" else 4 if thorough else 2)
    ranks = backend.heavy_buckets(block, y, scale, min(count, stage.b1))
    decoded = backend.decode_buckets(block, y, scale, floor, ranks)
    sizes = decoded.sizes.astype(np.float64) / scale
    return Nodes(decoded.repetitions, decoded.buckets, sizes, block.read_fields(decoded.messages))


def identify(
    backend: Backend,
    block: Block,
    y: Array,
    peak: float,
    floor: float,
    *,
    shortcuts: bool,
    thorough: bool,
) -> Candidates:
    """Candidates larger than `floor`, in a residual whose cells are of size up to `peak`."""
    stage = block.stage
    if stage.kind == "direct":
        scale = rank_scale(peak)
        ranks = backend.heavy_buckets(block, y, scale, min(max(1, stage.b2 // 2), stage.b1))
        buckets, medians = split_ranks(to_host(ranks)[0])
        heavy = abs(medians) > np.float32(max(floor, chance_level(backend, block, y)) * scale)
        return Candidates(np.sort(buckets[heavy]).astype(np.uint64)[:, None], int(heavy.sum()))
    nodes = decode_nodes(backend, block, y, peak, floor, thorough)
    if stage.kind == "rest":
        words = block.join(nodes.repetitions, nodes.buckets, nodes.fields)
        return Candidates(distinct_rows(words), len(nodes))
    outer = OuterDecoder(block, nodes)
    words = outer.run(shortcuts)
    return Candidates(words, len(nodes), outer.clusters, outer.list_decoded)


def chance_level(backend: Backend, block: Block, y: Array, allowed: float = 0.0) -> float:
    """In `scan`: the size that the medians of only `allowed` absent keys are expected to pass.

    An absent key's signed cells are random draws from the tables. If a share q of the cells is
    larger than τ, its median is when most of them are, with one sign: a binomial tail in q / 2.
    By default, as many may pass as the loop can weed out again.
    """
    stage = block.stage
    allowed, most = allowed or stage.b2 / 32, (stage.d2 + 1) // 2
    log_share = (math.log(allowed / (2 * stage.b1)) - math.log(math.comb(stage.d2, most))) / most
    share = min(1.0, 2 * math.exp(log_share))
    sample = y[block.rows][: max(stage.b2, 2**15)]
    sizes = backend.xp.sort(abs(sample.astype(np.float64)))
    return float(sizes[int((1 - share) * (len(sizes) - 1))])


def evidence(estimates: Estimates) -> Host:
    """Bits of evidence that keys are present, from how one-sided their lanes' signs are.

    An absent key's signs are fair coins, so by Chernoff's bound it shows e bits with probability
    at most 2·2^-e. No absent key at all is likely to show much more than log2 n.
    """
    votes = np.stack([estimates.positive, estimates.negative]).astype(np.float64)
    shares = np.maximum(votes, 1) / np.maximum(votes.sum(axis=0), 1)
    return np.asarray((votes * (1 + np.log2(shares))).sum(axis=0))
