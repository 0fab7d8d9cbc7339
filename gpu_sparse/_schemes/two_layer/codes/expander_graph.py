"""The δ-regular expander G on the d1 repetitions (Theorems 2.3 and 2.4)."""

import functools
import hashlib
import itertools
from collections.abc import Iterator

import numpy as np

from ...._base.types import Host

_CANDIDATES = 16


def _matchings(nodes: int) -> Iterator[Host]:
    """An endless, fixed stream of pseudo-random perfect matchings."""
    for counter in itertools.count():
        data = hashlib.shake_128(f"gpu_sparse graph {nodes} {counter}".encode()).digest(8 * nodes)
        pairs = np.argsort(np.frombuffer(data, "<u8"), kind="stable").reshape(-1, 2)
        partner = np.empty(nodes, np.int64)
        partner[pairs] = pairs[:, ::-1]
        yield partner


def adjacency(neighbours: Host) -> Host:
    """The adjacency matrix of a neighbour table."""
    matrix = np.zeros((len(neighbours), len(neighbours)), np.int64)
    np.put_along_axis(matrix, neighbours, 1, axis=1)
    return matrix


@functools.cache
def regular_expander(nodes: int, degree: int) -> Host:
    """The (nodes, degree) neighbour table of a union of disjoint perfect matchings.

    Each column is a matching, so an edge has the same slot at both of its ends. Of several random
    graphs this is the one with the least trace(A^8) = Σ λ^8. That favours a wide spectral gap and,
    unlike an eigenvalue routine, is exact, so every machine picks the same graph.
    """
    stream = _matchings(nodes)

    def draw() -> Host:
        columns: list[Host] = []
        while len(columns) < degree:
            partner = next(stream)
            if all((partner != column).all() for column in columns):
                columns.append(partner)
        return np.stack(columns, axis=1)

    def closed_walks(neighbours: Host) -> int:
        return int((np.linalg.matrix_power(adjacency(neighbours), 4) ** 2).sum())

    return min((draw() for _ in range(_CANDIDATES)), key=closed_walks)


def second_eigenvalue(neighbours: Host) -> float:
    """λ(G): the largest magnitude among the eigenvalues other than the degree."""
    return float(np.abs(np.linalg.eigvalsh(adjacency(neighbours))[:-1]).max())
