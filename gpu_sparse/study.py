"""Look inside identification (section 4.1 of the paper), for `expander` and `paper` plans.

These show what `Sketch.recover` works on, at level 0. They are for teaching and research, and are
not built for speed.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ._base.types import Host
from ._columns.keys import key_codec
from ._core.backends import host_backend, to_host
from ._core.matrix import blocks_of
from ._core.plan import Plan
from ._schemes import phi_of
from ._schemes.two_layer.decoding import graph as _graph
from ._schemes.two_layer.decoding.identify import Reader
from ._schemes.two_layer.decoding.outer import points_of
from ._schemes.two_layer.kernels.base import NodeKernels
from ._schemes.two_layer.nodes import LinkedNodes
from ._sketches import Sketch

__all__ = ["Graph", "Node", "encode", "graph", "list_decode"]


@dataclasses.dataclass(frozen=True)
class Node:
    """A first-layer bucket of one repetition, with its message."""

    repetition: int
    bucket: int
    symbols: tuple[int, ...]  #: of the Parvaresh-Vardy code
    links: tuple[tuple[int, int], ...]  #: a neighbouring repetition, and its bucket's leading bits


@dataclasses.dataclass(frozen=True)
class Graph:
    """The recovered graph. Arcs and clusters hold positions in `nodes`."""

    nodes: tuple[Node, ...]
    arcs: tuple[tuple[int, int], ...]
    clusters: tuple[tuple[int, ...], ...]  #: what breadth-first search reaches, heaviest first


def _block(plan: Plan) -> LinkedNodes:
    block = blocks_of(plan)[0]
    if not isinstance(block, LinkedNodes):
        raise ValueError(f"the {plan.scheme} scheme has no links or outer code to study")
    return block


def _nodes(block: LinkedNodes, repetitions: Host, buckets: Host, fields: Host) -> tuple[Node, ...]:
    split, neighbours = block.outer_symbols, block.neighbours.tolist()
    return tuple(
        Node(r, bucket, tuple(row[:split]), tuple(zip(neighbours[r], row[split:], strict=True)))
        for r, bucket, row in zip(
            repetitions.tolist(), buckets.tolist(), fields.tolist(), strict=True
        )
    )


def encode(plan: Plan, key: Any) -> tuple[Node, ...]:
    """A key's node in each repetition."""
    block, limbs = _block(plan), key_codec(plan.keys, plan.n).encode([key])
    buckets, fields = block.first_layer(limbs)[0][0], block.fields(limbs)[0]
    return _nodes(block, np.arange(len(buckets)), buckets, fields)


def graph(sketch: Sketch) -> Graph:
    """The nodes that inner decoding reads from a sketch, linked and clustered."""
    block, kernels = _block(sketch.plan), phi_of(sketch.plan, host_backend()).kernels
    assert isinstance(kernels, NodeKernels)
    y = to_host(sketch.measurements).astype(np.float64)
    nodes = Reader(kernels, block, y, float(abs(y).max()), 0.0, block.stage.b2).by_sums()
    if not len(nodes):
        return Graph((), (), ())
    paper = block.whole_links
    arcs = _graph.directed_arcs(block, nodes) if paper else _graph.mutual_arcs(block, nodes)[1]
    return Graph(
        _nodes(block, nodes.repetitions, nodes.buckets, nodes.fields),
        tuple((u, v) for u, row in enumerate(arcs.tolist()) for v in row if v >= 0),
        tuple(_graph.clusters(block, arcs, nodes.sizes, every_node=paper)),
    )


def list_decode(plan: Plan, nodes: Sequence[Node]) -> list[Any]:
    """The keys that the Parvaresh-Vardy decoder lists for these nodes, unverified and sorted.

    The list has every key that enough of the nodes belong to, and may have others.
    """
    block, stage = _block(plan), plan.stages[0]
    for node in nodes:
        if not (
            0 <= node.repetition < stage.d1
            and len(node.symbols) == block.outer_symbols
            and all(0 <= symbol < 2**16 for symbol in node.symbols)
        ):
            raise ValueError(f"this node cannot come from the plan: {node}")
    if not nodes:
        return []
    repetitions, fields = (
        np.array([n.repetition for n in nodes]),
        np.array([n.symbols for n in nodes]),
    )
    cluster = points_of(block, repetitions[None], fields[None])
    keys, valid = key_codec(plan.keys, plan.n).decode(
        block.limbs_of(block.outer.list_decode(*cluster)[0])
    )
    return sorted(set(keys[valid].tolist()))
