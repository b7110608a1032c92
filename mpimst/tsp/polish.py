"""Polishing: a shorter tour than the paper's, by local search."""

import numpy as np

from mpimst.arrays import Array, records
from mpimst.arrays.hashing import Rng
from mpimst.arrays.indices import Positions
from mpimst.geometry.points import Points
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index
from mpimst.mpc.sort import sort
from mpimst.mpc.table import reduce_by_key
from mpimst.store.stage_checkpoint import StageCheckpoint
from mpimst.tsp.best import MOST_CITIES, best_order
from mpimst.tsp.schedule import run_sweeps
from mpimst.tsp.shortcut import Order, measured_tour
from mpimst.tsp.sweeps import DistributedTour


def polished(
    machine: Machine,
    points: Points,
    tour: Order,
    candidates: Array,
    intensity: int,
    rng: Rng,
    checkpoint: StageCheckpoint,
) -> Order:
    """A tour of all points that is shorter than `tour`, or else `tour` itself.

    candidates: by local index, the positions of the points to which a move may add an edge, or -1.
    intensity: of --polish, from 1.

    The rounds and the memory are those of `DistributedTour.sweep`, for each of the sweeps in schedule.py.
    """
    order = _polished_order(machine, points, tour.cities, candidates, intensity, rng, checkpoint)
    found = measured_tour(machine, points, order)
    return found if found.length < tour.length else tour


def _polished_order(
    machine: Machine,
    points: Points,
    order: Positions,
    candidates: Array,
    intensity: int,
    rng: Rng,
    checkpoint: StageCheckpoint,
) -> Positions:
    if points.is_cosine and points.total <= MOST_CITIES:  # with no triangle inequality, equal rows may do better apart
        return best_order(machine, points, order)

    # Equal rows count as one city.
    tour = DistributedTour(machine, points, order[order < points.length], candidates)
    if tour.n <= MOST_CITIES:
        tour.cities["point"] = best_order(machine, points, tour.order)
    else:
        run_sweeps(tour, intensity, rng, checkpoint)
    if tour.n == points.total:
        return tour.order.copy()
    return _with_duplicates(machine, points, tour.order)


def _with_duplicates(machine: Machine, points: Points, order: Positions) -> Positions:
    """From a tour of the distinct points, the tour of all, on which equal rows stand side by side. Five rounds."""
    assert points.numbering is not None
    first = points.numbering.first_of_duplicate
    tour_index = index(machine, len(order))
    # Each city gives its tour index under its position. Each duplicate asks for that of its first, by giving -1.
    given = np.append(tour_index, np.full(len(first), -1))
    tour_index = reduce_by_key(machine, np.append(order, first.local), given, np.maximum)
    del given
    cities = records(tour_index=tour_index, point=np.append(order, first.ids()))
    return sort(machine, cities, "tour_index", "point")["point"].copy()
