from random import Random

import numpy as np
import pytest
from hypothesis import strategies as st

from mpimst.arrays import records
from mpimst.euler.doubling import euler_tour
from mpimst.euler.join import join
from mpimst.euler.tours import order_children, reroot, subtree_sizes
from mpimst.mpc.nesting import Nesting, merges
from mpimst.mst.hierarchy import Tree
from tests.support import assert_euler_tour, components, for_all, rejoin, split

pytestmark = pytest.mark.mpi


def arcs_of(walks):
    """Arcs from {name of a tour: the nodes of its closed walk}."""
    rows, edge_ids = [], {}
    for name, nodes in walks.items():
        for tail, head in zip(nodes, nodes[1:] + nodes[:1], strict=True):
            edge = edge_ids.setdefault(frozenset((tail, head)), len(edge_ids))
            rows.append((name, tail, head, 2 * edge + (tail < head)))
    tour, tail, head, ids = np.array(rows, np.int64).reshape(-1, 4).T
    return records(tour=tour, tail=tail, head=head, id=ids)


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
    outer, inner = arcs_of(outer), arcs_of(inner)
    terminals = np.array([terminal[arc] for arc in outer[["tail", "head"]].tolist()], np.int64).reshape(-1, 2)
    return rejoin(join(machine, split(outer, layout), split(terminals, layout), split(inner)))


def test_reroot_sizes_and_child_order(machine, layout):
    arcs = reroot(
        machine, split(arcs_of({7: [2, 3, 2, 4, 2, 1, 5, 1], 9: [8, 6]}), layout), *split(np.array([[7, 1]])).T
    )
    assert rejoin(arcs)["tail"].tolist() == [1, 5, 1, 2, 3, 2, 4, 2, 8, 6]
    shape = subtree_sizes(machine, arcs)
    assert rejoin(arcs["head"][shape.down]).tolist() == [5, 2, 3, 4, 6]
    assert rejoin(shape.size[shape.down]).tolist() == [1, 3, 1, 1, 1]
    position = rejoin(order_children(machine, arcs, shape, np.array([0, 0, 1, 9, 8, 2, 0])[arcs["head"][shape.down]]))
    assert sorted(position) == list(range(10))
    assert rejoin(arcs)["tail"][np.argsort(position)].tolist() == [1, 2, 4, 2, 3, 2, 1, 5, 8, 6]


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
    n, random = draw(st.integers(2, 60)), draw(st.randoms(use_true_random=False))
    names, reach = draw(st.permutations(range(n))), draw(st.sampled_from([1, 3, 60]))
    edges = [(names[i], names[draw(st.integers(max(i - reach, 0), i - 1))]) for i in range(1, n)]
    kinds = draw(st.lists(st.integers(0, 9), min_size=n - 1, max_size=n - 1))
    return n, np.array(edges), np.array(kinds), random.getrandbits(32)


def test_random_forests_and_partitions(machine):
    def check(example):
        n, edges, kinds, seed = example
        random = Random(seed)
        inside, between = edges[kinds < 5], edges[(kinds >= 5) & (kinds < 9)]  # the rest are cut, to give many trees
        cluster, tree = components(n, inside), components(n, edges[kinds < 9])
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


def test_random_layered_trees(machine):
    def check(example):
        n, edges, _, seed = example
        random = np.random.default_rng(seed)
        layer, merged, layers = np.full(n - 1, -1, np.int32), [], 0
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
        nesting = Nesting(machine, split(np.concatenate(merged)))
        arcs = euler_tour(machine, Tree(split(records(layer=layer, ends=edges), "uneven"), nesting, layers))
        assert_euler_tour(rejoin(arcs), edges)

    for_all(trees(), check)
