"""The expander, the short code, and the two ways to decode the outer code."""

import itertools
import math

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

from gpu_sparse._schemes.two_layer.codes import short_code
from gpu_sparse._schemes.two_layer.codes.expander_graph import (
    adjacency,
    regular_expander,
    second_eigenvalue,
)
from gpu_sparse._schemes.two_layer.codes.parvaresh_vardy import ParvareshVardy


def largest_component(graph, removed):
    kept = np.setdiff1d(np.arange(len(graph)), removed)
    return np.bincount(connected_components(graph[np.ix_(kept, kept)])[1]).max()


@pytest.mark.parametrize(("nodes", "degree"), [(6, 3), (8, 3), (12, 4), (20, 3), (40, 4), (96, 4)])
def test_graphs_are_simple_regular_and_nearly_ramanujan(nodes, degree):
    neighbours = regular_expander(nodes, degree)
    graph = adjacency(neighbours)
    assert (graph == graph.T).all() and not graph.trace() and (graph.sum(axis=1) == degree).all()
    assert (neighbours[neighbours, np.arange(degree)] == np.arange(nodes)[:, None]).all()
    assert second_eigenvalue(neighbours) <= 2 * math.sqrt(degree - 1)


@pytest.mark.parametrize(
    ("nodes", "degree", "removed", "survivors"), [(6, 3, 2, 4), (8, 3, 4, 2), (12, 4, 4, 4)]
)
def test_enough_survives_every_removal(nodes, degree, removed, survivors):
    """The default graphs of 32-bit, 64-bit and wider keys keep enough linked nodes for a key."""
    graph = adjacency(regular_expander(nodes, degree))
    cuts = itertools.combinations(range(nodes), removed)
    assert min(largest_component(graph, cut) for cut in cuts) >= survivors


def test_the_short_code_has_distance_four_and_corrects_any_bit():
    words = short_code.codewords()
    distances = np.bitwise_count(words[:, None] ^ words)
    assert distances[~np.eye(128, dtype=bool)].min() == 4
    for bit in range(12):
        assert short_code.nearest()[words ^ 1 << bit].tolist() == [[s, 1] for s in range(128)]


@pytest.mark.parametrize(("size", "points"), [(2, 6), (4, 8), (8, 12)])
def test_any_half_as_many_points_as_coefficients_give_the_key(size, points):
    code = ParvareshVardy(size, 2, 2, points)
    where = np.array(list(itertools.combinations(range(points), size // 2)))
    keys = np.random.default_rng(0).integers(0, 2**16, (len(where), size))
    symbols = code.encode(keys)[np.arange(len(where))[:, None], where]
    assert (code.solve(where, symbols) == keys).all()


@pytest.mark.parametrize(
    ("size", "m", "h", "own", "foreign"),
    [(2, 2, 2, 6, 13), (2, 3, 2, 8, 40), (2, 2, 4, 10, 80), (4, 2, 2, 12, 23), (32, 2, 2, 48, 30)],
)
def test_a_key_is_listed_among_as_many_foreign_points_as_theory_allows(size, m, h, own, foreign):
    code, rng = ParvareshVardy(size, m, h, own), np.random.default_rng(0)
    assert code.monomials(own + foreign + 1)[-1][0] < own
    keys = rng.integers(0, 2**16, (1 + foreign, size))
    owner = np.concatenate([np.zeros(own, int), 1 + np.arange(foreign)])
    where = np.concatenate([np.arange(own), rng.integers(0, own, foreign)])
    (listed,) = code.list_decode(where[None], code.encode(keys)[owner, where][None])
    assert keys[0].tolist() in listed.tolist()
