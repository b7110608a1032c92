import numpy as np
import pytest
from scipy.spatial.distance import cdist

from mpimst.arrays import records
from mpimst.arrays.hashing import Rng
from mpimst.geometry.points import Points
from mpimst.spanner import pivots
from mpimst.spanner.cells import INSIDE, SCOUTED, _one_pass, cells_spanner
from mpimst.spanner.partition import partition
from mpimst.spanner.probes import Probes
from mpimst.spanner.tuning import Tuning
from mpimst.spanner.visits import intrinsic_dimension
from tests.support import blobs, components, rejoin, solved, split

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
    monkeypatch.setattr(pivots, "max_children", lambda d: 4)  # a deep tree of pivots from few points
    return CASES[request.param]()


def test_cells_are_bounded_and_bridged_into_one_tree(machine, rows):
    points = Points(machine, split(rows, "uneven"))
    home, _, near, bridges = partition(machine, points, points.ids(), 4, Rng(0))
    home, near, bridges = map(rejoin, (home, near.packing.ids(near.keys), bridges))
    cells, sizes = np.unique(home, return_counts=True)
    assert sizes.max() <= pivots.MAX_CELL_SIZE
    assert np.isin(near[near >= 0], cells).all()
    assert (near != home[:, None]).all()
    assert len(bridges) == len(cells) - 1
    assert np.isin(bridges, cells).all()
    assert not components(len(cells), np.searchsorted(cells, bridges)).any()


def test_the_spanner_is_connected_and_sparse(machine, rows):
    points = Points(machine, split(rows))
    edges = rejoin(np.concatenate(cells_spanner(machine, points, points.ids(), Tuning(effort=1), Rng(0)).edges))
    assert (edges["u"] < edges["v"]).all()
    assert len(edges) < (1 + INSIDE + Tuning(effort=1).neighbours + SCOUTED / 4) * len(rows)
    assert not components(len(rows), np.stack([edges["u"], edges["v"]], axis=1)).any()


def test_probes_measure_what_is_missed(machine):
    rows = blobs(1500, 5)
    points = Points(machine, split(rows))
    probes = Probes(machine, points, points.ids(), Rng(0))
    between = cdist(rows, rows) + np.diag(np.full(len(rows), np.inf))
    for stretch in (1.1, 1.0):
        # Each edge is to be seen from one end only, so its other end is no point.
        edges = split(records(u=np.arange(len(rows)), v=-1, length=stretch * between.min(axis=1)))
        assert probes.excess(edges) == pytest.approx(stretch - 1, abs=0.008)


@pytest.mark.parametrize(("d", "clusters"), [(2, 300), (32, 20), (64, 300)])
def test_the_edges_between_clusters_are_found(machine, d, clusters):
    """Nearly all neighbours lie within the clusters, and the weight lies between them."""
    rows = blobs(6000, d, clusters, spread=1000)
    ours, exact = (solved(machine, rows, method=way, stop_after="tree")["mst_weight"] for way in ("boruvka", "exact"))
    assert exact <= ours <= 1.001 * exact


@pytest.mark.parametrize("d", [2, 5])
def test_the_intrinsic_dimension_is_not_that_of_the_rows(machine, d):
    random = np.random.default_rng(0)
    rows = random.random((3000, d)) @ np.linalg.qr(random.normal(size=(50, d)))[0].T
    points = Points(machine, split(rows))
    inside = _one_pass(machine, points, points.ids(), Tuning(), Rng(0)).inside
    assert intrinsic_dimension(machine, inside) == pytest.approx(d, rel=0.2)
