"""Breadth-first search and outer decoding, on nodes that are missing, corrupted or junk."""

import dataclasses
import random

import numpy as np
import pytest

import gpu_sparse as gs
from gpu_sparse import study
from gpu_sparse._core.matrix import blocks_of
from gpu_sparse._schemes.two_layer.decoding.graph import Nodes
from gpu_sparse._schemes.two_layer.decoding.outer import OuterDecoder

from support import sketch_of


def decoder_of(plan, nodes):
    nodes = sorted({(n.repetition, n.bucket): n for n in nodes}.items())
    fields = [[*n.symbols, *(bits for _, bits in n.links)] for _, n in nodes]
    repetitions, buckets = np.array([place for place, _ in nodes]).T
    found = Nodes(repetitions, buckets.astype("u4"), np.ones(len(nodes)), np.array(fields, "u8"))
    return OuterDecoder(blocks_of(plan)[0], found)


def decoded(plan, nodes, shortcuts=True):
    return set(decoder_of(plan, nodes).run(shortcuts)[:, 0].tolist())


def garbled(node, rng):
    return dataclasses.replace(node, symbols=tuple(rng.randrange(2**16) for _ in node.symbols))


@pytest.mark.parametrize("shortcuts", [True, False])
@pytest.mark.parametrize("scheme", ["expander", "paper"])
def test_search_survives_missing_and_corrupted_nodes(scheme, shortcuts):
    plan, rng = gs.plan(30, eps=0.25, scheme=scheme), random.Random(0)
    keys, nodes = {rng.randrange(2**64) for _ in range(30)}, []
    for key in keys:
        _, wrong, misled, *intact = rng.sample(study.encode(plan, key), plan.stages[0].d1)
        links = tuple((r, bits ^ 1) for r, bits in misled.links)
        nodes += [garbled(wrong, rng), dataclasses.replace(misled, links=links), *intact]
    assert decoded(plan, nodes, shortcuts) == keys


def test_a_key_is_listed_from_a_cluster_that_is_mostly_other_keys_nodes():
    plan, rng = gs.plan(10, 2**32), random.Random(0)
    for key in rng.sample(range(2**32), 10):
        others = [rng.choice(study.encode(plan, rng.randrange(2**32))) for _ in range(13)]
        cluster = [*study.encode(plan, key), *others]
        assert len(cluster) == 19 and key in study.list_decode(plan, rng.sample(cluster, 19))


def test_the_list_decoder_takes_over_where_the_shortcut_fails():
    """Every edge of the expander has a wrong end or is cut, so no two linked nodes are clean."""
    plan, rng = gs.plan(10, tuning=gs.Tuning(d1=24)), random.Random(0)
    nodes, clean = study.encode(plan, 2**63 + 5), set()
    for node in nodes:
        if not clean & {r for r, _ in node.links}:
            clean.add(node.repetition)
    bridges = sorted(
        set(range(24)) - clean, key=lambda r: -len(clean & dict(nodes[r].links).keys())
    )
    cluster = [nodes[r] for r in clean] + [garbled(nodes[r], rng) for r in bridges[:9]]
    decoder = decoder_of(plan, cluster)
    assert decoder.run(True).tolist() == [[2**63 + 5]] and decoder.list_decoded


def test_a_key_must_re_encode_to_its_buckets():
    plan = gs.plan(10, 2**32)
    moved = [dataclasses.replace(n, bucket=n.bucket ^ 1) for n in study.encode(plan, 77)]
    assert study.list_decode(plan, moved) == [77] and decoded(plan, moved) == set()


def test_a_flood_of_linked_junk_cannot_exceed_the_budget():
    plan, rng = gs.plan(1000), random.Random(0)
    junk = [garbled(node, rng) for key in range(1000) for node in study.encode(plan, key)]
    decoder = decoder_of(plan, [*junk, *study.encode(plan, 2**60)])
    assert decoder.run(True).tolist() == [[2**60]]
    assert 0 < decoder.list_decoded <= 64


@pytest.mark.parametrize("scheme", ["expander", "paper"])
def test_the_recovered_graph_is_one_copy_of_the_expander_for_each_key(scheme):
    sketch = sketch_of({"a": 1, "bc": -2}, 2, keys="text", key_bytes=4, scheme=scheme)
    graph, stage = study.graph(sketch), sketch.plan.stages[0]
    found = [tuple(graph.nodes[i] for i in cluster) for cluster in graph.clusters]
    assert found == [study.encode(sketch.plan, key) for key in ("bc", "a")]
    assert len(graph.arcs) == 2 * stage.d1 * stage.degree
    assert study.list_decode(sketch.plan, found[0]) == ["bc"]
    assert study.graph(sketch.empty_like()).nodes == ()
