"""The byte counts by which the polish sizes its work, against the peaks that tracemalloc measures."""

import tracemalloc
from contextlib import contextmanager

import numpy as np
import pytest
from scipy.spatial import KDTree

from mpimst.arrays import Selection, records
from mpimst.arrays.hashing import Rng
from mpimst.base.options import Options
from mpimst.euler.tour import memory_need
from mpimst.geometry.points import points_of
from mpimst.mpc.shares import Shape
from mpimst.spanner.neighbour_lists import KeyPacking, NeighbourLists
from mpimst.tsp import sweeps
from mpimst.tsp.candidates import BYTES_PER_REVERSE_EDGE
from mpimst.tsp.parts import stretches
from mpimst.tsp.search import BYTES_PER_CITY, Effort, search_part
from tests.support import split

COLUMNS = 12  # of a city's candidates


@contextmanager
def traced():
    tracemalloc.start()
    try:
        yield
    finally:
        tracemalloc.stop()


def peak_of(work):
    work()  # links the kernels
    with traced():
        work()
        return tracemalloc.get_traced_memory()[1]


@pytest.mark.parametrize("d", [2, 3, 16])
@pytest.mark.parametrize("run", [2, 1000], ids="fragments of {}".format)
def test_the_search_of_a_part(d, run):
    size = sweeps.ALWAYS_FITS
    rows = np.random.default_rng(d).random((size, d))
    nearest = KDTree(rows).query(rows, COLUMNS + 1)[1][:, 1:].copy()
    city = np.arange(size)
    part = records(point=city, active=True, tour_index=city + city // run)
    peak = peak_of(lambda: search_part(part, Selection.of(rows), nearest, 2 * size, False, Effort(5, 0.1, Rng(0))))
    assert peak - rows.nbytes + nearest.nbytes <= size * BYTES_PER_CITY


@pytest.mark.mpi
def test_a_batch_of_reverse_edges(machine):
    n = 6000
    random = np.random.default_rng(0)
    points = points_of(machine, split(random.random((n, 2))), Options())
    keys = split(random.integers(n, size=(n, 8)))  # at random, so that most go to other ranks
    lists = NeighbourLists(len(keys), 10, KeyPacking(n))
    peak = peak_of(lambda: lists.push_reverse(points, slice(None), keys))
    assert peak <= keys.size * BYTES_PER_REVERSE_EDGE


@pytest.mark.mpi
def test_a_sweep_leaves_the_spare_bytes_free_for_its_part(machine, monkeypatch):
    n = 30_000
    points = points_of(machine, split(np.random.default_rng(0).random((n, 2))), Options())
    held = []

    def watched(*arguments):
        held.append(tracemalloc.get_traced_memory()[0])
        return search_part(*arguments)

    def sweep():
        held.clear()
        candidates = ((points.ids()[:, None] + np.arange(1, COLUMNS + 1)) % n).astype(np.int32)
        tour = sweeps.DistributedTour(machine, points, points.ids(), candidates)
        tour.cities["active"] = False  # the moves take time, but no memory
        tour.sweep(
            stretches(machine, len(tour.order), tour.part_count(sweeps.ALWAYS_FITS), Rng(0)), Effort(2, 0, Rng(0))
        )

    monkeypatch.setattr(sweeps, "search_part", watched)
    peak_of(sweep)
    # The Euler tour's need for each further point, which leaves out the part of it that does not grow.
    needs = [memory_need(Shape(share * machine.ranks, 2, 8, machine.ranks)) for share in (10**6, 10**6 + 1)]
    assert max(held) / points.share + sweeps.SPARE_BYTES_PER_POINT <= needs[1] - needs[0]
