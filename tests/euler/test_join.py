"""The Euler tour join, and the Euler tours of whole trees."""

import re
from random import Random

import numpy as np
import pytest
from hypothesis import strategies as st
from mpi4py import MPI

from mpimst.arrays import records
from mpimst.arrays.hashing import Rng
from mpimst.euler import forests
from mpimst.euler import join as join_module
from mpimst.euler.join import join
from mpimst.euler.tour import euler_tour
from mpimst.mpc.partitions import Partitions, merges
from mpimst.mpc.scan import prefix_sum_in_sets
from mpimst.mst.layers import Layers, Tree
from tests.support import assert_euler_tour, components, for_all, new_machine, rejoin, split

pytestmark = pytest.mark.mpi


def edges_of(walks):
    """Edges from {name of a tour: the nodes of its closed walk}."""
    rows = []
    for name, nodes in walks.items():
        arcs = list(zip(nodes, nodes[1:] + nodes[:1], strict=True))
        rows += [(name, a, b, arcs.index((a, b)), arcs.index((b, a))) for a, b in arcs if a < b]
    rows = np.array(rows, np.int64).reshape(-1, 5)
    return records(tour=rows[:, 0], ends=rows[:, 1:3], position=rows[:, 3:])


def walk_of(edges, random):
    """Some Euler tour of a tree, from some start."""
    neighbours = {}
    for a, b in random.sample(edges, len(edges)):
        neighbours.setdefault(a, []).append(b)
        neighbours.setdefault(b, []).append(a)
    tail, head = random.choice(edges)
    nodes = []
    for _ in range(2 * len(edges)):
        nodes.append(tail)
        tail, head = head, neighbours[head][neighbours[head].index(tail) - 1]
    return nodes


def joined(machine, outer, terminal, inner, layout="even"):
    """The arcs of the joined tours, in order."""
    outer = split(edges_of(outer), layout)
    inner = split(edges_of(inner))
    terminals = np.array([terminal[a, b] for a, b in outer["ends"].tolist()], np.int64).reshape(-1, 2)
    join(machine, outer, terminals, inner)
    edges = rejoin(np.concatenate([outer, inner]))
    tails = edges["ends"].ravel()
    heads = edges["ends"][:, ::-1].ravel()
    arcs = np.sort(records(tour=edges["tour"].repeat(2), position=edges["position"].ravel(), tail=tails, head=heads))
    assert np.array_equal(arcs["position"], np.arange(len(arcs)) - np.searchsorted(arcs["tour"], arcs["tour"]))
    return arcs


def test_the_example_in_the_modules_docstring(machine, layout, monkeypatch):
    text = join_module.__doc__
    name = {"A": 0, "B": 1, "C": 2}
    inner_tours = re.findall(r"cluster (\w):.*inner tour ([\d ]+)", text)
    inner = {name[cluster]: list(map(int, nodes.split())) for cluster, nodes in inner_tours if nodes.strip()}
    outer = {0: [name[cluster] for cluster in re.search(r"outer tour ([ABC ]+)\n", text)[1].split()]}
    table = np.array(re.findall(r"(?m)^ *[ABC] +(\d)>(\d) +(\S+) +(\S+) +(\S+) +(\S+)$", text), int)
    tail, head, span, offset, origin, position = table.T
    seen = {}

    def watched(machine, clusters, spans):
        seen["span"] = spans
        seen["offset"] = prefix_sum_in_sets(machine, clusters, spans)
        return seen["offset"]

    monkeypatch.setattr(join_module, "prefix_sum_in_sets", watched)
    arcs = joined(machine, outer, {(0, 1): (2, 7), (1, 2): (6, 9)}, inner, layout)
    assert np.array_equal(rejoin(seen["span"]), span)
    assert np.array_equal(rejoin(seen["offset"]), offset)
    assert np.array_equal(origin + offset, position)
    assert np.array_equal(arcs["tail"][position], tail)
    assert np.array_equal(arcs["head"][position], head)
    assert f"The joined tour is {' '.join(map(str, arcs['tail']))}." in text


def test_a_child_is_rerooted_at_its_terminal_and_inserted_at_its_parents(machine, layout):
    terminal = {(1, 5): (2, 7)}
    arcs = joined(machine, {0: [1, 5]}, terminal, {1: [1, 2, 3, 2], 5: [5, 6, 7, 6]}, layout)
    assert arcs["tail"].tolist() == [1, 2, 7, 6, 5, 6, 7, 2, 3, 2]
    assert machine.ledger.current.rounds == (18 if machine.ranks > 1 else 14)  # one rank needs no splitters


def test_the_five_clusters_of_the_papers_overview(machine, layout):
    """The outer tour takes C5's neighbours as 1, 4, 2, 3, which no joined tour can. Node 5k is the paper's i_{5,k}."""
    terminal = {(5, k): (50 + k, k) for k in range(1, 5)} | {(k, 5): (k, 50 + k) for k in range(1, 5)}
    arcs = joined(machine, {0: [5, 1, 5, 4, 5, 2, 5, 3]}, terminal, {5: [51, 52, 55, 53, 55, 54, 55, 52]}, layout)
    assert arcs["tail"].tolist() == [51, 1, 51, 52, 2, 52, 55, 53, 3, 53, 55, 54, 4, 54, 55, 52]
    assert np.array_equal(arcs["head"], np.roll(arcs["tail"], -1))
    assert not arcs["tour"].any()


@st.composite
def trees(draw):
    """A tree with shuffled names, a kind from 0 to 9 for each edge, and a seeded source of further choices."""
    n = draw(st.integers(2, 60))
    random = draw(st.randoms(use_true_random=False))
    names = draw(st.permutations(range(n)))
    furthest = draw(st.sampled_from([1, 3, 60]))  # how far back a node's parent may be: 1 gives a path
    edges = [(names[i], names[draw(st.integers(max(i - furthest, 0), i - 1))]) for i in range(1, n)]
    kinds = draw(st.lists(st.integers(0, 9), min_size=n - 1, max_size=n - 1))
    return n, np.array(edges), np.array(kinds), random.getrandbits(32)


def test_random_forests_and_partitions(machine):
    def check(example):
        n, edges, kinds, seed = example
        random = Random(seed)
        inside = edges[kinds < 5]
        between = edges[(kinds >= 5) & (kinds < 9)]  # the rest are cut, to give many trees
        cluster = components(n, inside)
        tree = components(n, edges[kinds < 9])
        inner = {c: walk_of(inside[cluster[inside[:, 0]] == c].tolist(), random) for c in set(cluster[inside[:, 0]])}
        outer = {
            t: walk_of(cluster[between[tree[between[:, 0]] == t]].tolist(), random) for t in set(tree[between[:, 0]])
        }
        terminal = {(cluster[a], cluster[b]): (a, b) for a, b in [*between, *between[:, ::-1]]}
        arcs = joined(machine, outer, terminal, inner, "uneven")
        kept = edges[kinds < 9]
        assert len(arcs) == 2 * len(kept)
        for name in set(tree[kept[:, 0]]):
            places = np.flatnonzero(arcs["tour"] == name)
            assert (np.diff(places) == 1).all()
            assert_euler_tour(np.stack([arcs["tail"], arcs["head"]], axis=1)[places], kept[tree[kept[:, 0]] == name])

    for_all(trees(), check)


def test_random_layered_trees(machine, monkeypatch):
    monkeypatch.setattr(forests, "MOST_WALKED", 2)

    def check(example):
        n, edges, _, seed = example
        random = np.random.default_rng(seed)
        layer = np.full(n - 1, -1, np.int32)
        merged = []
        layers = 0
        while (layer < 0).any():  # each layer is some stars, and perhaps none
            below = components(n, edges[layer >= 0])
            leads = random.random(n) < 0.5
            edges = np.where(((layer < 0) & leads[below[edges[:, 0]]])[:, None], edges[:, ::-1], edges)
            open_ = np.flatnonzero((layer < 0) & ~leads[below[edges[:, 0]]] & leads[below[edges[:, 1]]])
            layer[open_[np.unique(below[edges[open_, 0]], return_index=True)[1]]] = layers
            after = components(n, edges[layer >= 0])
            names = np.flatnonzero((below == np.arange(n)) & (after != below))
            merged.append(merges(names, layers, after[names]))
            layers += 1
        partitions = Partitions(machine, split(np.concatenate(merged)))
        tree = Tree(split(records(layer=layer, ends=edges), "uneven"), Layers(partitions, layers))
        arcs = euler_tour(machine, tree, n, "join", Rng(0))
        assert_euler_tour(rejoin(arcs), edges)

    for_all(trees(), check)


@pytest.mark.parametrize(("way", "walked"), [("join", 3), ("join", 12), ("join", 100), ("ranking", 0)])
def test_random_trees_without_layers(machine, monkeypatch, way, walked):
    monkeypatch.setattr(forests, "MOST_WALKED", walked)

    def check(example):
        n, edges, *_ = example
        arcs = euler_tour(machine, Tree(split(records(ends=edges), "uneven")), n, way, Rng(0))
        assert_euler_tour(rejoin(arcs), edges)

    for_all(trees(), check)


@pytest.mark.parametrize("legs", [1, 3])
def test_hubs_too_large_to_walk_give_the_same_tour_on_any_ranks(machine, monkeypatch, legs):
    """Four hubs in a row, each with 100 paths of so many edges."""
    monkeypatch.setattr(forests, "MOST_WALKED", 30)
    monkeypatch.setattr("mpimst.mst.contraction.FEW_NODES", 300)
    n = 4 + 400 * legs
    child = np.arange(1, n)
    parent = np.select([child < 4, child < 404], [child - 1, child % 4], child - 400)
    edges = np.random.default_rng(0).permuted(np.stack([child, parent], axis=1), axis=1)
    arcs = rejoin(euler_tour(machine, Tree(split(records(ends=edges), "uneven")), n, "join", Rng(0)))
    assert_euler_tour(arcs, edges)
    alone = new_machine(comm=MPI.COMM_SELF)
    assert np.array_equal(arcs, euler_tour(alone, Tree(records(ends=edges)), n, "join", Rng(0)))


def test_no_rank_walks_more_than_its_share_and_one_tree(machine, monkeypatch):
    monkeypatch.setattr(forests, "MOST_WALKED", 50)
    tree = np.repeat(np.arange(21), [51] + [50] * 20)
    walker, any_is_large = forests.walkers(machine, split(tree, "uneven"))
    walker = rejoin(walker)
    assert any_is_large
    assert (walker[:51] < 0).all()
    assert (walker[51:].reshape(20, 50) == walker[51::50, None]).all()
    assert np.bincount(walker[51:]).max() <= 1000 / machine.ranks + 50
