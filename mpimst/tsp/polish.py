"""Polishing: a shorter tour than the paper's, by local search."""

import numpy as np

from mpimst.arrays import Array, records
from mpimst.arrays.hashing import Rng
from mpimst.arrays.indices import Positions
from mpimst.geometry.points import Points
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index
from mpimst.mpc.sort import sort
from mpimst.mpc.table import reduce_by_key
from mpimst.store.stage_checkpoint import StageCheckpoint
from mpimst.tsp.best import MOST_CITIES, best_order
from mpimst.tsp.schedule import run_sweeps
from mpimst.tsp.shortcut import Order, tour_length
from mpimst.tsp.sweeps import DistributedTour


def polished(
    machine: Machine,
    points: Points,
    tour: Order,
    first_equal: Positions,
    candidates: Array,
    intensity: int,
    rng: Rng,
    checkpoint: StageCheckpoint,
) -> Order:
    """A tour of all points that is shorter than `tour`, or else `tour` itself.

    first_equal: by local index, the position of the first point that equals it.
    candidates: by local index, the positions of the points to which a move may add an edge, or -1.
    intensity: of --polish, from 1.

    The rounds and the memory are those of `DistributedTour.sweep`, for each of the sweeps in schedule.py.
    """
    order = _polished_order(machine, points, tour.cities, first_equal, candidates, intensity, rng, checkpoint)
    length = tour_length(machine, points, order)
    return Order(order, length) if length < tour.length else tour


def _polished_order(
    machine: Machine,
    points: Points,
    order: Positions,
    first_equal: Positions,
    candidates: Array,
    intensity: int,
    rng: Rng,
    checkpoint: StageCheckpoint,
) -> Positions:
    if points.is_cosine and points.length <= MOST_CITIES:  # with no triangle inequality, equal rows may do better apart
        return best_order(machine, points, order)

    # Equal rows count as one city.
    is_first = Distributed(machine, first_equal).take(order) == order
    tour = DistributedTour(machine, points, order[is_first], candidates)
    del is_first
    if tour.n <= MOST_CITIES:
        tour.cities["point"] = best_order(machine, points, tour.order)
    else:
        run_sweeps(tour, intensity, rng, checkpoint)
    if tour.n == points.length:
        return tour.order.copy()
    return _with_equal_rows(machine, points, tour.order, first_equal)


def _with_equal_rows(machine: Machine, points: Points, order: Positions, first_equal: Positions) -> Positions:
    """From a tour of the distinct points, the tour of all, on which equal rows stand side by side. Five rounds."""
    # Each city gives its tour index under its position. Each row asks for that of its first equal, by giving -1.
    keys = np.append(first_equal, order)
    given = np.append(np.full(len(first_equal), -1), index(machine, len(order)))
    tour_index = reduce_by_key(machine, keys, given, np.maximum)[: len(first_equal)]
    del keys, given
    return sort(machine, records(tour_index=tour_index, point=points.positions()), "tour_index")["point"].copy()
