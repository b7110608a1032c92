import numpy as np
import pytest
from mpi4py import MPI
from scipy.spatial import KDTree

from mpimst.arrays.hashing import Rng
from mpimst.geometry.points import Points, first_equal_rows
from mpimst.host.budget import Budget
from mpimst.spanner import kmeans
from mpimst.spanner.autotune import with_spare_probes
from mpimst.spanner.bisection import bisection_order
from mpimst.spanner.ivf import ivf_neighbours, ivf_spanner
from mpimst.spanner.placement import place
from mpimst.spanner.representatives import LINKS
from mpimst.spanner.tuning import MAX_LIST_SIZE, Tuning
from tests.support import blobs, components, exact_edges, new_machine, once, rejoin, solved, split

pytestmark = pytest.mark.mpi

CASES = {
    "far clusters": lambda: blobs(9000, 6, clusters=3, spread=1e4),
    "a line": lambda: np.arange(9000.0)[:, None],
    "heavy tails": lambda: np.random.default_rng(0).standard_cauchy((5000, 3)) ** 3,
    "all equally far": lambda: np.eye(1100, dtype=np.uint8),
    "equal in float64": lambda: np.append(0, 2**62 + np.arange(2000))[:, None],
}


@pytest.fixture(params=CASES)
def rows(request, monkeypatch):
    monkeypatch.setattr(kmeans, "max_children", lambda d: 4)  # a deep k-means tree from few points
    return CASES[request.param]()


def placed(machine, rows):
    points = Points(machine, rows)
    return place(machine, points, first_equal_rows(machine, points), Rng(0))


def test_ivf_lists_are_bounded_runs_of_positions_and_duplicates_come_last(machine, rows):
    rows = np.vstack([rows[:50], rows])
    points, _, ivf = placed(machine, split(rows, "uneven"))
    assigned = rejoin(ivf.assigned.local)
    input_rows = rejoin(points.numbering.input_rows.local)
    start, size = ivf.spans.take(np.arange(ivf.spans.length)).T
    assert size.max() <= MAX_LIST_SIZE
    assert np.array_equal(assigned, np.repeat(np.arange(len(size)), size))
    assert np.array_equal(start, np.cumsum(size) - size)
    assert np.array_equal(rejoin(points.store), rows[input_rows[: len(assigned)]])
    assert input_rows[len(assigned) :].tolist() == list(range(50, 100))
    assert input_rows[rejoin(points.numbering.first_of_duplicate.local)].tolist() == list(range(50))


def test_the_order_is_the_same_on_any_ranks_whether_or_not_the_centroids_are_replicated(machine, monkeypatch, rows):
    wanted = once(lambda: placed(new_machine(comm=MPI.COMM_SELF), rows.copy()).points.numbering.input_rows.local)
    monkeypatch.setattr(Budget, "batch_bytes", 10**5)
    monkeypatch.setattr("mpimst.mpc.distributed.Distributed.replicated", lambda table: table)
    assert np.array_equal(rejoin(placed(machine, split(rows, "uneven")).points.numbering.input_rows.local), wanted)


def test_centroids_are_ordered_alike_however_their_products_are_added():
    """Ranks on different processors each order the root's. Here it is the columns that come in another order."""
    for count in range(200, 500, 50):
        rows = np.random.default_rng(count).normal(size=(count, 256)).astype(np.float32)
        assert np.array_equal(bisection_order(rows), bisection_order(rows[:, ::-1].copy()))


def test_neighbours_are_placed_together(machine):
    rows = np.random.default_rng(0).random((4000, 3)) @ np.random.default_rng(1).normal(size=(3, 30))
    position = rejoin(placed(machine, split(rows)).points.numbering.input_rows.local).argsort()
    quarters = position[once(lambda: exact_edges(rows))] // 1000
    assert (quarters[:, 0] == quarters[:, 1]).mean() > 0.85  # and a quarter by chance


def test_the_spanner_is_connected_and_sparse(machine, rows):
    points, _, ivf = placed(machine, split(rows))
    edges = rejoin(np.concatenate(ivf_spanner(machine, points, ivf, Tuning(effort=1), Rng(0)).edges))
    assert (edges["u"] < edges["v"]).all()
    assert len(edges) < (1 + Tuning(effort=1).outside_edges + LINKS * 3 / 4) * len(rows)
    assert not components(len(rows), np.stack([edges["u"], edges["v"]], axis=1)).any()


@pytest.mark.parametrize(("d", "clusters"), [(6, 300), (32, 20), (64, 300)])
def test_the_edges_between_clusters_are_found(machine, d, clusters):
    """Nearly all neighbours lie within the clusters, and the weight lies between them."""
    rows = blobs(6000, d, clusters, spread=1000)
    ours, exact = (solved(machine, rows, method=way, stop_after="tree")["mst_weight"] for way in ("boruvka", "exact"))
    assert exact <= ours <= 1.001 * exact


def plan_for_a_cube(machine, monkeypatch, d):
    """The first search plan for a cube of d dimensions, turned in a space of 50."""
    plans = []
    monkeypatch.setattr("mpimst.spanner.search.probe_lists", lambda *given: plans.append(given[2]))
    monkeypatch.setattr("mpimst.spanner.accuracy.Accuracy.meets", lambda *_: True)
    random = np.random.default_rng(0)
    rows = random.random((12_000, d)) @ np.linalg.qr(random.normal(size=(50, d)))[0].T
    points, _, ivf = placed(machine, split(rows))
    ivf_spanner(machine, points, ivf, Tuning(), Rng(0))
    return plans[0]


def test_autotuning_finds_the_intrinsic_dimension_and_asks_for_more_probes_in_a_high_one(machine, monkeypatch):
    plane, space, noise = (plan_for_a_cube(machine, monkeypatch, d) for d in (2, 5, 50))
    assert (plane.pruning.dimension, space.pruning.dimension) == pytest.approx((2, 5), rel=0.2)
    assert plane.max_probes == with_spare_probes(Tuning().min_probes) < noise.max_probes


def test_the_local_join_lightens_the_tree(machine, monkeypatch):
    monkeypatch.setattr("mpimst.spanner.autotune._cheapest", lambda *_: (8, 1))
    monkeypatch.setattr("mpimst.spanner.accuracy.Accuracy.meets", lambda *_: True)
    rows = np.random.default_rng(0).normal(size=(12_000, 20))
    joined = solved(machine, rows, effort=1, stop_after="tree")["mst_weight"]
    monkeypatch.setattr("mpimst.spanner.search.local_join", lambda *_: None)
    assert joined < 0.998 * solved(machine, rows, effort=1, stop_after="tree")["mst_weight"]


def test_a_search_for_neighbours_alone_finds_nearly_all_the_true_ones(machine):
    points, _, ivf = placed(machine, split(np.random.default_rng(0).normal(size=(3000, 8))))
    lists = ivf_neighbours(machine, points, ivf, 2, 7, Rng(0))
    found = lists.packing.ids(rejoin(lists.keys))
    rows = rejoin(points.store)
    true = KDTree(rows).query(rows, 8)[1][:, 1:]
    assert found.shape == true.shape
    assert (found[:, :, None] == true[:, None, :]).any(axis=1).mean() > 0.98
