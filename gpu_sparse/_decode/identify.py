"""Identification (section 4): a candidate set I from the residual."""

from typing import NamedTuple

import numpy as np

from .._backends.protocol import Backend, Estimates, rank_scale
from .._matrix import Block, LinkedNodes
from .._support.types import Array, Host
from .graph import Nodes
from .outer import OuterDecoder


class Candidates(NamedTuple):
    """Keys to estimate, and how they were come by."""

    words: Host
    nodes: int
    clusters: int = 0
    list_decoded: int = 0


def decode_nodes(
    backend: Backend, block: Block, y: Array, peak: float, floor: float, count: int
) -> Nodes:
    """Read the messages in the `count` heaviest buckets, O(s/ε), of each repetition.

    The cells of y are of size up to `peak`, and buckets up to `floor` are left out.
    """
    stage, scale = block.stage, rank_scale(peak)
    ranks = backend.heavy_buckets(block, y, scale, min(count, stage.b1))
    decoded = backend.decode_buckets(block, y, scale, floor, ranks)
    sizes = decoded.sizes.astype(np.float64) / scale
    return Nodes(decoded.repetitions, decoded.buckets, sizes, block.read_fields(decoded.messages))


def linked_keys(block: Block, nodes: Nodes, shortcuts: bool) -> Candidates:
    """The keys that clusters of linked nodes spell."""
    assert isinstance(block, LinkedNodes)
    outer = OuterDecoder(block, nodes)
    words = outer.run(shortcuts)
    return Candidates(words, len(nodes), outer.clusters, outer.list_decoded)


def evidence(estimates: Estimates) -> Host:
    """Bits of evidence that keys are present, from how one-sided their lanes' signs are.

    An absent key's signs are fair coins, so by Chernoff's bound it shows e bits with probability
    at most 2·2^-e. No absent key at all is likely to show much more than log2 n.
    """
    votes = np.stack([estimates.positive, estimates.negative]).astype(np.float64)
    shares = np.maximum(votes, 1) / np.maximum(votes.sum(axis=0), 1)
    return np.asarray((votes * (1 + np.log2(shares))).sum(axis=0))
