"""Outer decoding: from linked nodes, through clusters, to keys."""

import collections
import itertools
from collections.abc import Iterable

import numpy as np

from ...._base import extension
from ...._base.types import Host
from ...._core.decode.rows import distinct_rows
from ..kernels.cpu import CpuNodes
from ..nodes import LinkedNodes
from . import graph
from .graph import Nodes

_BATCH_ENTRIES = 2**22  # field elements in one batch of linear algebra
_RESCUE_WORK = 512  # behind the shortcut, a pass list-decodes at most this / D² clusters


class OuterDecoder:
    """Explains one round's nodes as keys, removing each key's nodes as it is found."""

    def __init__(self, block: LinkedNodes, nodes: Nodes) -> None:
        self._block, self._nodes = block, nodes
        self._found = [block.limbs_of(np.zeros((0, block.stage.coefficients), np.uint16))]
        self.clusters = 0  #: sets of nodes tried, by either decoder
        self.list_decoded = 0  #: those that went to the list decoder

    def run(self, shortcuts: bool) -> Host:
        """The limbs of the keys found."""
        block, stage = self._block, self._block.stage
        if block.whole_links:  # as in the paper: from every node, and no shortcut
            if len(self._nodes):
                arcs = graph.directed_arcs(block, self._nodes)
                self._list_decode(arcs, len(self._nodes), every_node=True)
            return distinct_rows(np.concatenate(self._found))
        if shortcuts:
            self._solve_clean_clusters()
        budget = max(1, _RESCUE_WORK // stage.coefficients**2) if shortcuts else 2 * stage.b2
        for doubtful in (False, True):
            if len(self._nodes):
                arcs = graph.mutual_arcs(block, self._nodes)[doubtful]
                self._list_decode(arcs, budget, every_node=False)
        return distinct_rows(np.concatenate(self._found))

    def _points(self, members: Host) -> tuple[Host, Host]:
        return points_of(self._block, self._nodes.repetitions[members], self._nodes.fields[members])

    def _solve_clean_clusters(self) -> None:
        """Solve from one node of each component, then from every node still unexplained."""
        needed = self._block.stage.nodes_per_key
        for one_each in (True, False):
            nodes = self._nodes
            if not len(nodes):
                return
            if needed == 1:  # a node is a cluster; those of one repetition explain most others
                roots = np.flatnonzero((nodes.repetitions == nodes.repetitions[0]) == one_each)
                members = roots[:, None]
            else:
                arcs = graph.mutual_arcs(self._block, nodes)[0]
                roots = graph.component_roots(arcs) if one_each else np.arange(len(nodes))
                members = distinct_rows(graph.nearest_nodes(arcs, nodes.repetitions, roots, needed))
            self.clusters += len(members)
            step = _BATCH_ENTRIES // (2 * self._block.stage.coefficients**2)
            self._confirm(
                self._block.outer.solve(*self._points(members[i : i + step]))
                for i in range(0, len(members), step)
            )

    def _list_decode(self, arcs: Host, budget: int, every_node: bool) -> None:
        """List-decode the `budget` heaviest clusters that are large enough to hold a key."""
        block, nodes, stage = self._block, self._nodes, self._block.stage
        found = graph.clusters(block, arcs, nodes.sizes, every_node=every_node)
        # Searching is part of the budget too, or junk could buy any number of tiny clusters.
        searched = itertools.islice(found, 16 * budget)
        large = (c for c in searched if len(c) * stage.points >= stage.coefficients)
        by_size = collections.defaultdict(list)
        for cluster in itertools.islice(large, budget):
            by_size[len(cluster)].append(cluster)
            self.clusters += 1
            self.list_decoded += 1
        lists: list[Host] = []
        for size, group in by_size.items():
            step = max(1, _BATCH_ENTRIES // (size * stage.points) ** 2)
            for i in range(0, len(group), step):
                members = np.array(group[i : i + step])
                lists += block.outer.list_decode(*self._points(members))
        self._confirm(lists)

    def _confirm(self, polynomials: Iterable[Host]) -> None:
        """Keep the keys that re-encode to enough nodes, buckets and whole messages alike."""
        block, nodes, batches = self._block, self._nodes, list(polynomials)
        if not batches:
            return
        limbs = distinct_rows(block.limbs_of(np.concatenate(batches)))
        buckets = (CpuNodes.places(block, limbs) if extension.native else block.first_layer(limbs))[
            0
        ]
        index = nodes.find(np.arange(block.stage.d1), buckets)
        plausible = (index >= 0).sum(axis=1) >= block.stage.nodes_per_key
        limbs, index = limbs[plausible], index[plausible]
        fields = block.fields_in(limbs, buckets[plausible])
        matches = (index >= 0) & (fields == nodes.fields[index]).all(axis=2)
        confirmed = matches.sum(axis=1) >= block.stage.nodes_per_key
        self._found.append(limbs[confirmed])
        unexplained = np.ones(len(nodes), bool)
        unexplained[index[matches & confirmed[:, None]]] = False
        self._nodes = nodes[unexplained]


def points_of(block: LinkedNodes, repetitions: Host, fields: Host) -> tuple[Host, Host]:
    """The outer code's points and symbols, from the nodes of a stack of clusters of one size."""
    stage, count = block.stage, len(repetitions)
    where = repetitions[..., None] * stage.points + np.arange(stage.points)
    symbols = fields[..., : block.outer_symbols].astype(np.uint16)
    return where.reshape(count, -1), symbols.reshape(count, -1, stage.m)
