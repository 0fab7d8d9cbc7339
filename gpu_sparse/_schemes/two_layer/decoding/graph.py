"""The recovered graph G̃ of section 4.1, and breadth-first clustering in it."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from ...._base.types import Host
from ..nodes import LinkedNodes

_MATCHES = 3  # arcs kept for one link; more than that is junk


@dataclasses.dataclass(frozen=True)
class Nodes:
    """Decoded first-layer buckets, in the order of repetition and then bucket."""

    repetitions: Host
    buckets: Host
    sizes: Host
    fields: Host  #: see `NodeBlock.fields`

    def __len__(self) -> int:
        return len(self.buckets)

    def __getitem__(self, which: Host) -> "Nodes":
        return Nodes(*(getattr(self, f.name)[which] for f in dataclasses.fields(self)))

    @classmethod
    def union(cls, parts: list["Nodes"]) -> "Nodes":
        """All the nodes. Where several are in one bucket, the first is kept."""
        names = [field.name for field in dataclasses.fields(cls)]
        nodes = cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))
        return nodes[np.unique(nodes._labels(), return_index=True)[1]]

    def _labels(self) -> Host:
        return np.asarray(self.repetitions.astype(np.int64) << 32 | self.buckets)

    def find(self, repetitions: Host, buckets: Host) -> Host:
        """The index of the node in each of these buckets, or -1."""
        own = self._labels()
        wanted = repetitions.astype(np.int64) << 32 | buckets.astype(np.int64)
        index = np.minimum(np.searchsorted(own, wanted), len(own) - 1)
        return np.where(own[index] == wanted, index, -1)


def directed_arcs(block: LinkedNodes, nodes: Nodes) -> Host:
    """The paper's arcs, where a link is a whole bucket number: (nodes, degree), -1 for none."""
    return nodes.find(block.neighbours[nodes.repetitions], nodes.fields[:, block.outer_symbols :])


def mutual_arcs(block: LinkedNodes, nodes: Nodes) -> tuple[Host, Host]:
    """The arcs on which both ends' short links agree, as tables with -1 for none.

    The first table has only the arcs that are the sole match at both ends. The second has all.
    """
    stage = block.stage
    slots, own = np.arange(stage.degree), block.link(nodes.buckets).astype(np.int64)[:, None]
    links = nodes.fields[:, block.outer_symbols :].astype(np.int64)
    here, there = nodes.repetitions[:, None], block.neighbours[nodes.repetitions]

    # Both ends of an arc describe it alike: its edge of G, then the lower and the upper bucket.
    upper = here > there
    edge = np.minimum(here, there) * stage.degree + slots
    ends = np.where(upper, links << stage.link_bits | own, own << stage.link_bits | links)
    labels = (((edge << 2 * stage.link_bits | ends) << 1) | upper).ravel()
    order = np.argsort(labels)
    ordered = labels[order]
    first = np.searchsorted(ordered, ordered ^ 1)
    count = np.searchsorted(ordered, ordered ^ 1, side="right") - first

    matches = np.empty((len(order), _MATCHES), np.int64)
    for i in range(_MATCHES):
        partner = order[np.minimum(first + i, len(order) - 1)] // stage.degree
        matches[order, i] = np.where(i < count, partner, -1)
    sole = np.empty(len(order), bool)
    sole[order] = (count == 1) & (count[np.minimum(first, len(order) - 1)] == 1)
    certain = np.where(sole, matches[:, 0], -1)
    return certain.reshape(len(nodes), -1), matches.reshape(len(nodes), -1)


def component_roots(arcs: Host) -> Host:
    """The lowest node of each component, by a search from all nodes at once, level by level."""
    itself = np.arange(len(arcs))
    reach, labels = np.where(arcs < 0, itself[:, None], arcs).T, itself
    while True:
        spread = np.minimum(labels, labels[reach].min(axis=0))
        if (spread == labels).all():
            return np.flatnonzero(labels == itself)
        labels = spread


def nearest_nodes(arcs: Host, repetitions: Host, roots: Host, count: int) -> Host:
    """The first `count` nodes of distinct repetitions that a search from each root reaches.

    Roots that reach fewer are left out. Each row is sorted.
    """
    members = roots[:, None]
    for size in range(1, count):
        frontier = arcs[members].reshape(len(members), size * arcs.shape[1])
        seen = (repetitions[frontier][:, :, None] == repetitions[members][:, None, :]).any(axis=2)
        usable = (frontier >= 0) & ~seen
        chosen = np.take_along_axis(frontier, usable.argmax(axis=1)[:, None], axis=1)
        members = np.concatenate([members, chosen], axis=1)[usable.any(axis=1)]
    return np.sort(members, axis=1)


def clusters(
    block: LinkedNodes, arcs: Host, sizes: Host, *, every_node: bool
) -> Iterator[tuple[int, ...]]:
    """The distinct sets of nodes that a bounded search reaches from a root, heaviest root first.

    The depth is the paper's c·log_δ d1 with c = 3. A search also stops at 4·d1 nodes, about
    as many as the list decoder can sort out. Unless `every_node` is set, a node that is in an
    earlier cluster is not a root.
    """
    stage = block.stage
    depth, limit = math.ceil(3 * math.log(stage.d1, stage.degree)), 4 * stage.d1
    linked = np.flatnonzero((arcs >= 0).any(axis=1))
    covered: set[int] = set()
    listed: set[tuple[int, ...]] = set()
    for root in linked[np.argsort(-sizes[linked], kind="stable")].tolist():
        if root in covered and not every_node:
            continue
        reached, frontier = {root: None}, [root]
        for _ in range(depth):
            steps = dict.fromkeys(arcs[frontier].ravel().tolist())
            frontier = [node for node in steps if node >= 0 and node not in reached]
            reached.update(dict.fromkeys(frontier))
            if not frontier or len(reached) >= limit:
                break
        cluster = tuple(sorted(list(reached)[:limit]))
        covered.update(cluster)
        if cluster not in listed:
            listed.add(cluster)
            yield cluster
