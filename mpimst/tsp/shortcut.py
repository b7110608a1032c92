"""The paper's tour: the points in the order of their first appearance on the Euler tour."""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Floats
from mpimst.arrays.indices import Positions
from mpimst.geometry.lengths import edge_lengths
from mpimst.geometry.points import Points
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index, roll
from mpimst.mpc.sums import exact_sum
from mpimst.mpc.table import reduce_by_key


class Order(NamedTuple):
    cities: Positions  # this rank's piece of the tour: the position of each city
    steps: Floats  # from each of those to the next city, in the metric of the run
    length: float  # of the whole tour, and the same on any number of ranks


def shortcut_tour(machine: Machine, points: Points, arcs: Positions) -> Order:
    """The tour that skips each point that the Euler tour has visited before.

    By the triangle inequality it is at most twice the tree's weight. `arcs` is this rank's piece of the Euler tour, as
    (tail, head) pairs of positions. Three rounds, and those of `measured_tour`. Memory: linear in the local arcs.
    """
    return measured_tour(machine, points, _first_appearances(machine, points, arcs))


def _first_appearances(machine: Machine, points: Points, arcs: Positions) -> Positions:
    if points.total == 1:  # its Euler tour has no arc
        return points.positions()
    tails = arcs[:, 0]
    tour_index = index(machine, len(arcs))
    first_tour_index = reduce_by_key(machine, tails, tour_index, np.minimum)
    return tails[tour_index == first_tour_index]


def tour_edge_lengths(machine: Machine, points: Points, order: Positions) -> Floats:
    """For each city of this rank's piece of the tour, its distance from the city before it."""
    return edge_lengths(machine, points, np.stack([roll(machine, order), order], axis=1))


def measured_tour(machine: Machine, points: Points, order: Positions) -> Order:
    steps = points.costs(edge_lengths(machine, points, np.stack([order, roll(machine, order, back=True)], axis=1)))
    return Order(order, steps, exact_sum(machine, steps))
