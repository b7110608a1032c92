"""Lightest edges and pointer jumping, against plain serial answers."""

import math

import numpy as np
import pytest

from mpimst.arrays import records
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.lightest import LightestEdges, lightest_edges
from mpimst.mpc.pointers import jump_pointers, roots
from mpimst.mpc.scatter import Scatter
from tests.support import rejoin, split

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize(("nodes", "edges"), [(5, 0), (2, 40), (300, 200), (50, 2000)])
def test_each_node_gets_its_lightest_edge_in_one_round(machine, layout, nodes, edges):
    random = np.random.default_rng(0)
    u = random.integers(nodes, size=edges)
    v = (u + random.integers(1, nodes, size=edges)) % nodes
    ends = np.stack([u, v], axis=1) * 2**33
    lengths = random.random(edges)
    wanted = {}
    for edge, pair in enumerate(ends.tolist()):
        for end in (0, 1):
            wanted.setdefault(pair[end], (pair[end], 2 * edge + end, pair[1 - end], lengths[edge]))

    own = np.sort(split(random.permutation(edges), layout))
    lightest = lightest_edges(machine, own, ends[own], length=lengths[own])
    assert machine.ledger.current.rounds == 1
    assert sorted(rejoin(lightest.chosen).tolist()) == sorted(wanted.values())
    owned = Scatter.by_key(machine, ends[own].ravel(), ends[own].ravel()).rows
    assert lightest.of(owned).tolist() == [wanted[node] for node in owned]


def test_later_fields_break_ties_and_every_proposal_hears_the_outcome(machine, layout):
    random = np.random.default_rng(1)
    proposed = records(
        node=random.integers(20, size=500), weight=random.integers(3, size=500), tie=np.arange(500)[::-1]
    )
    least = {node: min(proposed[proposed["node"] == node].tolist()) for node in range(20)}
    own = split(proposed, layout)
    lightest = LightestEdges(Scatter.by_key(machine, own, own["node"]), "weight", "tie")
    assert lightest.have_won().tolist() == [row == least[row[0]] for row in own.tolist()]
    assert lightest.reverse(lightest.chosen).tolist() == [least[node] for node in own["node"]]


def forest(shape, n=300):
    """Each node's parent, with the nodes in a random order."""
    random = np.random.default_rng(2)
    place = np.arange(n)
    parents = {
        "roots": place,
        "path": np.maximum(place - 1, 0),
        "path to a pair": np.abs(place - 1),
        "trees on pairs": np.where(place < 20, place ^ 1, random.integers(np.maximum(place, 1))),
    }[shape]
    names = random.permutation(n)
    return names[parents][names.argsort()]


def serial_root(parents, node):
    while parents[parents[node]] != node:
        node = parents[node]
    return min(node, parents[node])


@pytest.mark.parametrize("shape", ["roots", "path", "path to a pair", "trees on pairs"])
def test_roots_of_numbered_and_of_named_nodes(machine, layout, shape):
    parents = forest(shape)
    wanted = np.array([serial_root(parents, node) for node in range(len(parents))])
    own = split(parents, layout)
    assert np.array_equal(rejoin(roots(machine, own)), wanted)
    assert np.array_equal(own, split(parents, layout))
    assert machine.ledger.current.rounds <= 2 * math.ceil(math.log2(len(parents))) + 4

    names = 7 * split(np.arange(len(parents)), layout)
    names = Scatter.by_key(machine, names, names).rows
    assert np.array_equal(roots(machine, 7 * parents[names // 7], names), 7 * wanted[names // 7])


@pytest.mark.parametrize("jumps", [0, 3, 50])
def test_each_jump_doubles_the_path_that_a_node_has_summed(machine, layout, jumps):
    n = 100
    values = np.random.default_rng(3).integers(1000, size=n)
    table = Distributed(machine, split(records(next=np.arange(1, n + 1), sum=values), layout))

    def extend(moving, ahead):
        ahead["sum"] += table.local["sum"][moving]
        table.local[moving] = ahead
        return ahead["next"] < n

    jump_pointers(table.ask, table.local["next"], np.flatnonzero(table.local["next"] < n), extend, jumps)
    assert rejoin(table.local["sum"]).tolist() == [values[node : node + 2**jumps].sum() for node in range(n)]
