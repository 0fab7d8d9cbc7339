"""Look inside a sketch and its decoder. This is for teaching and research, and is not quick.

`cells` and `steps` work for every scheme. The others show identification (section 4.1 of the paper)
at level 0, for `expander` and `paper` plans.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ._base.checks import integer, show
from ._base.types import Host
from ._columns.keys import key_codec
from ._core.backends import host_backend, to_host
from ._core.decode.approximation import Found
from ._core.matrix import blocks_of
from ._core.plan import Plan
from ._schemes import phi_of
from ._schemes.two_layer.decoding import graph as _graph
from ._schemes.two_layer.decoding.identify import Reader
from ._schemes.two_layer.decoding.outer import points_of
from ._schemes.two_layer.kernels.base import NodeKernels
from ._schemes.two_layer.nodes import LinkedNodes
from ._sketches import Sketch

__all__ = ["Cell", "Graph", "Node", "Pass", "cells", "encode", "graph", "list_decode", "steps"]


@dataclasses.dataclass(frozen=True)
class Cell:
    """One of the cells that a key adds its value to."""

    table: int  #: counted across the repetitions
    cell: int
    signs: tuple[int, ...]  #: +1 or -1 for each lane


@dataclasses.dataclass(frozen=True, eq=False)
class Pass:
    """The state of a recovery after one of its passes."""

    kind: str  #: "start", "round", or in `lean` also "soft decoding"
    found: dict[Any, float]  #: x̂. A long key of `lean` is still its 64-bit fingerprint here.
    residual: Host  #: what is left of the first stage, by table, cell and lane


def cells(plan: Plan, key: Any) -> tuple[Cell, ...]:
    """A key's cell in each table of the first stage, which is where keys are found."""
    phi = phi_of(plan, host_backend())
    block, limbs = phi.blocks[0], phi.limbs_of(phi.encode_all([key]))
    return tuple(
        Cell(place // block.stage.b2, place % block.stage.b2, tuple(lanes))
        for places, signs in block.entries(limbs)
        for place, lanes in zip(places[0].tolist(), signs[0].tolist(), strict=True)
    )


def steps(sketch: Sketch, k: int | None = None) -> tuple[Pass, ...]:
    """The passes of `sketch.recover(k)`, after one for the start. Each copies the cells."""
    if not isinstance(sketch, Sketch):
        raise TypeError(f"steps takes a Sketch, such as a TopK's sketch(), got {show(sketch)}")
    k = sketch.plan.k if k is None else integer("k", k, 0, 2**63)
    decoding = sketch.to(host_backend().device)._store.decoding()
    x, (block, *_) = decoding.decoder.x, decoding.phi.blocks
    seen = []

    def watch(kind: str, found: Found) -> None:
        totals: dict[Any, float] = {}
        for part in [x] if found is x else [x, found]:
            limbs, values = part.entries()
            keys, valid = decoding.phi.short_names(limbs)
            for key, value in zip(keys[valid].tolist(), values[valid].tolist(), strict=True):
                totals[key] = totals.get(key, 0) + value
        residual = x.residual[block.rows].reshape(-1, block.stage.b2, block.stage.lanes)
        seen.append(Pass(kind, totals, residual.copy()))

    watch("start", x)
    decoding.decoder.watcher = watch
    decoding.run(k)
    return tuple(seen)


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
        raise ValueError(f"the {plan.scheme} scheme has no links or outer code to study; see steps")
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
