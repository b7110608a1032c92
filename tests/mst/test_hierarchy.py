"""The invariants of the paper's Lemma `basic-properties-main`, checked on every level."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import KDTree

from mpimst.arrays import records
from mpimst.arrays.hashing import Rng
from mpimst.geometry.points import Points
from mpimst.geometry.quadtree import quadtree
from mpimst.mst import shortcuts
from mpimst.mst.compression import compress
from mpimst.mst.graph import level_graphs
from mpimst.mst.hierarchy import part_1, part_2, part_3
from mpimst.mst.levels import LEVELS, LOG_ALPHA, Scale, cell_level, checkpoint_level
from tests.support import components, duplicates_of, new_machine, rejoin, split, with_levels

pytestmark = pytest.mark.mpi


def many_scales():
    """A random walk whose steps span 2^36, so that several checkpoint levels have work."""
    random = np.random.default_rng(5)
    scale = np.repeat(2.0 ** random.uniform(-36, 0, 60), 25)
    return random.permutation(np.cumsum(scale[:, None] * random.normal(size=(len(scale), 3)), axis=0))


def labels(rows, top):
    """The partition at each level, from the joined records of `Partitions`."""
    names, levels, leaders = rows
    label, found = np.arange(len(names) + 1), []
    for level in range(top + 2):
        step = np.arange(len(label))
        step[names[levels == level]] = leaders[levels == level]
        found.append(label := step[label])
    return found


def joined(partitions):
    return [rejoin(column) for column in (partitions.names, partitions.levels, partitions.leaders)]


def refines(fine, coarse):
    return np.array_equal(coarse[fine], coarse)


@pytest.fixture(scope="module", params=[1, 2, 160])
def run(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(shortcuts, "SMALL_GRAPH", 50)  # so that the ranks do most of the work together
        return three_parts(request.param)


def three_parts(steps):
    """The three parts on a nearest-neighbour graph and a path, with everything that they make."""
    machine, rows, rng = new_machine(), many_scales(), Rng(3)
    n = len(rows)
    near = np.stack([np.repeat(np.arange(n), 4), KDTree(rows).query(rows, 5)[1][:, 1:].ravel()], axis=1)
    u, v = np.unique(np.sort(np.vstack([near, np.arange(n - 1)[:, None] + [0, 1]])), axis=0).T
    edges = split(records(u=u, v=v, length=np.linalg.norm(rows[u] - rows[v], axis=1)), "uneven")
    points = Points(machine, split(rows))
    ids, cells = duplicates_of(points)
    scale = Scale.spanning(machine, [edges], points.diameter)
    grids = [(level, log_side - 9) for level, log_side in scale.grids()]  # a larger beta, so that edges get cut
    cells = cells.extended(quadtree(machine, points, ids, grids, rng))
    found = SimpleNamespace(n=n, steps=steps, scale=scale, cells=labels(joined(cells), scale.top))
    found.edges = rejoin(with_levels(machine, edges, cells, scale))
    graph = found_graph = level_graphs(points, [edges], cells, scale)
    found.graph = np.sort(rejoin(graph.edges), order="id")
    partitions = part_1(machine, graph, cells, steps, rng)
    graph, partitions = part_2(machine, graph, partitions, steps, rng)
    tree = part_3(machine, graph, partitions, steps, rng)
    depth = tree.layers.depth
    quick = part_2(machine, found_graph, part_1(machine, found_graph, cells, None, rng), None, rng)
    found.quick = labels(joined(quick.partitions), scale.top), rejoin(part_3(machine, *quick, None, rng).edges["ends"])
    found.partitions = labels(joined(partitions), scale.top)
    found.tree, found.layers = rejoin(tree.edges), labels(joined(tree.layers.components), depth)[:depth]
    return found


def spanner_components(run, level):
    return components(run.n, run.graph["ends"][run.graph["level"] <= level])


def test_an_edge_enters_at_the_first_level_that_is_long_enough_and_does_not_cut_it(run):
    u, v, wanted = run.edges["u"], run.edges["v"], np.zeros(len(run.edges), int)
    for level in range(run.scale.top, 0, -1):
        cell = run.cells[cell_level(checkpoint_level(level) + LOG_ALPHA)]
        wanted[(run.edges["length"] < 2.0 ** (level + run.scale.log_unit)) & (cell[u] == cell[v])] = level
    assert (wanted > run.scale.level(run.edges["length"])).any()
    assert run.scale.top >= 3 * LOG_ALPHA
    assert np.array_equal(run.edges["level"], wanted)


def test_partitions_nest_and_are_named_after_their_least_points(run):
    assert np.array_equal(run.partitions[0], np.arange(run.n))
    assert not run.partitions[run.scale.top].any()
    for fine, coarse in zip(run.partitions, run.partitions[1:], strict=False):
        assert refines(fine, coarse)
        assert np.array_equal(coarse, components(run.n, np.stack([np.arange(run.n), coarse], axis=1)))


def test_partitions_coarsen_the_spanners_components_and_strictly_so_with_few_steps(run):
    over_merged = set()
    for level in range(1, run.scale.top + 1):
        held = run.edges[run.edges["level"] <= level]
        assert np.array_equal(run.partitions[level][held["u"]], run.partitions[level][held["v"]])
        assert refines(spanner_components(run, level), run.partitions[level])
        if not refines(run.partitions[level], spanner_components(run, level)):
            over_merged.add("part 2" if level % LOG_ALPHA else "part 1")
    assert over_merged == ({"part 1", "part 2"} if run.steps < 3 else set())


def test_components_stay_within_their_cells(run):
    for level in range(1, run.scale.top + 1):
        assert refines(run.partitions[level], run.cells[cell_level(checkpoint_level(level) + LOG_ALPHA)])
        if level == checkpoint_level(level):
            assert refines(run.cells[cell_level(level)], run.partitions[level])


def test_the_layers_are_stars_that_pass_through_every_partition(run):
    assert len(run.tree) == run.n - 1
    below = np.arange(run.n)
    for layer, after in enumerate(run.layers):
        leaves, centres = below[run.tree["ends"][run.tree["layer"] == layer]].T
        assert len(set(leaves)) == len(leaves) > 0
        assert not set(leaves) & set(centres)
        assert np.array_equal(after, components(run.n, run.tree["ends"][run.tree["layer"] <= layer]))
        below = after
    assert {p.tobytes() for p in run.partitions[1:]} <= {p.tobytes() for p in [np.arange(run.n), *run.layers]}


def test_enough_steps_give_the_lightest_tree_and_few_need_stars(run):
    ends = run.graph["ends"][np.sort(np.unique(run.graph["ends"], axis=0, return_index=True)[1])]
    lightest = minimum_spanning_tree(coo_matrix((np.arange(len(ends)) + 1.0, ends.T), (run.n, run.n)))
    tree = set(map(tuple, np.sort(run.tree["ends"]).tolist()))
    if run.steps < 3:
        assert tree - set(map(tuple, ends.tolist()))
    else:
        assert tree == set(zip(*lightest.nonzero(), strict=True))


def test_the_shortcuts_give_what_ample_steps_give(run):
    partitions, tree = run.quick
    same = (
        np.array_equal(partitions, run.partitions),
        sorted(np.sort(tree).tolist()) == sorted(np.sort(run.tree["ends"]).tolist()),
    )
    assert same == (shortcuts.are_ample(run.steps, run.n),) * 2


def test_a_scattered_path_that_does_not_shrink_is_compressed(machine, monkeypatch):
    monkeypatch.setattr(shortcuts, "SMALL_GRAPH", 5)
    path = np.arange(machine.rank, 999, machine.ranks)[:, None] + [0, 1]
    merged = rejoin(shortcuts.components(machine, path * LEVELS + 7, Rng(0)))
    assert (merged["level"] == 7).all()
    assert (merged["leader"] < merged["name"]).all()
    assert set(merged["name"]) == set(range(1, 1000))
    assert machine.ledger.current.rounds < 100


@pytest.mark.parametrize("shape", ["path", "hub"])
def test_compression_takes_few_steps_when_lengths_only_grow(machine, shape):
    ids = np.arange(2000)
    ends = np.stack([2000 - ids - 1, 2000 - ids if shape == "path" else 0 * ids + 2000], axis=1)
    done = compress(machine, split(ids), np.ones(len(split(ids)), np.int16), split(ends), 40, Rng(0))
    assert len(rejoin(done.incomplete)) == 0
    assert sorted(rejoin(done.followed)["arc"] // 2) == ids.tolist()


def test_levels_share_their_rounds():
    def rounds(levels):
        machine, ids = new_machine(), split(np.arange(levels * 50))
        compress(machine, ids, ids // 50 + 1, np.stack([ids % 50, ids % 50 + 1], axis=1), 3, Rng(0))
        return machine.ledger.current.rounds

    assert rounds(1) == rounds(30) == 3 * 4 + 3
