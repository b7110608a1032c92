"""Local search within one part. The kernels also run as plain Python, which checks every index."""

import numpy as np
import pytest

from mpimst.arrays import Selection, records
from mpimst.arrays.hashing import Rng
from mpimst.tsp import chain_loops, lengths_loops, part_candidates, search
from mpimst.tsp.chain_loops import AFTER, BEFORE, Move
from mpimst.tsp.lengths_loops import Cities
from mpimst.tsp.path_loops import Buffer, Path, locate, open_tour, reverse_prefix, write_path
from mpimst.tsp.search_loops import _double_bridge
from mpimst.tsp.tour_loops import ArrayTour, UndoLog, commit, roll_back
from tests.support import length_of


@pytest.mark.parametrize(("size", "fixed"), [(4, 0), (4, 1), (4, 2), (5, 0), (6, 2), (40, 0), (40, 9)])
def test_fixed_edges_stay_and_the_gain_is_true(monkeypatch, size, fixed):
    random = np.random.default_rng(size + fixed)
    rows = random.random((size, 2))
    before_gaps = random.permutation(size)[:fixed]  # after each of these, the tour has a city that is not in the part
    has_gap = np.isin(np.arange(size), before_gaps)
    part = records(point=np.arange(size), active=True, tour_index=np.arange(size) + np.cumsum(has_gap) - has_gap)
    nearest = np.argsort(np.linalg.norm(rows[:, None] - rows, axis=2), axis=1)[:, 1:4].copy()
    arguments = part, Selection.of(rows), nearest, size + fixed, False, search.Effort(4, 1, Rng(0))

    compiled = search.search_part(*arguments)
    monkeypatch.setattr(search, "chained_lin_kernighan", search.chained_lin_kernighan.__wrapped__)
    monkeypatch.setattr(part_candidates, "quadrant_neighbours", part_candidates.quadrant_neighbours.__wrapped__)
    monkeypatch.setattr(lengths_loops, "measure_pairs", lengths_loops.measure_pairs.__wrapped__)
    plain = search.search_part(*arguments)

    for searched in (compiled, plain):
        order = searched.fragments["point"]
        assert sorted(order) == list(range(size))
        assert searched.gain == pytest.approx(length_of(rows, np.arange(size)) - length_of(rows, order))
        assert searched.gain > 0 or size < 10
        tour_edges = set(map(frozenset, zip(order, np.roll(order, 1), strict=True)))
        assert all({city, (city + 1) % size} in tour_edges for city in before_gaps)


def tour_and_path(size, start=0):
    """The tour a b c ..., opened at the city `start`."""
    tour = ArrayTour.in_order(np.ones(size))
    return tour, open_tour(tour, np.zeros((8, 2), np.int64), start, 1)


def spelled(tour, path):
    cities = sorted(range(len(tour.city_at)), key=lambda city: locate(tour, path, city).path_index)
    return "".join(chr(ord("a") + city) for city in cities)


def test_the_example_of_a_path():
    tour, path = tour_and_path(6, start=1)
    assert spelled(tour, path) == "bcdefa"
    path = reverse_prefix(path, 3)
    assert path.segments[: path.used].tolist() == [[2, 0], [3, 5]]
    assert spelled(tour, path) == "dcbefa"
    path = reverse_prefix(path, 4)
    assert path.segments[: path.used].tolist() == [[3, 3], [0, 2], [4, 5]]
    assert spelled(tour, path) == "ebcdfa"


@pytest.mark.parametrize(
    ("t4_side", "t5_index", "t6_side", "wanted"),
    [
        (BEFORE, 1, AFTER, "cde ba fghij"),
        (BEFORE, 8, BEFORE, "hgf abcde ij"),
        (AFTER, 2, AFTER, "def abc ghij"),
        (AFTER, 2, BEFORE, "ba fedc ghij"),
    ],
)
def test_the_four_cases_of_a_3_opt_move(t4_side, t5_index, t6_side, wanted):
    """t2 is a, t3 is f and t1 is j."""
    tour, path = tour_and_path(10)
    move = Move(5, t4_side, t5_index, t6_side, loose_end=t5_index + t6_side, credit=0.0, gain=0.0)
    assert spelled(tour, chain_loops._make_move(path, move)) == wanted.replace(" ", "")


def test_a_double_bridge():
    tour, path = tour_and_path(10)
    assert spelled(tour, _double_bridge(path.segments, np.array([1, 3, 6, 8]), 10)) == "jab" + "hi" + "efg" + "cd"


@pytest.mark.parametrize("changes", [1, 7, 20], ids=["one change", "a full log", "more than the log holds"])
def test_a_roll_back_restores_the_last_commit(changes):
    random = np.random.default_rng(changes)
    cities = Cities(random.random((7, 2)), False)
    tour = ArrayTour.in_order(cities.lengths(np.arange(7), np.roll(np.arange(7), -1)))
    log = UndoLog.of(tour)

    def change():
        for _ in range(changes):
            whole = Path(np.array([[0, 6], [0, 0]]), 1, random.integers(7), random.choice([-1, 1]))
            write_path(cities, tour, reverse_prefix(whole, 3), 1, Buffer.empty(7), log)
        order = tour.city_at.astype(np.int64)
        assert np.array_equal(tour.slot_of[order], np.arange(7))
        assert tour.length_after == pytest.approx(cities.lengths(order, np.roll(order, -1)))

    change()
    commit(tour, log)
    committed = [array.copy() for array in tour]
    change()
    assert not np.array_equal(tour.city_at, committed[0])
    roll_back(tour, log)
    assert all(map(np.array_equal, tour, committed))
