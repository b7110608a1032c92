"""The paper's tour: the points in the order of their first appearance on the Euler tour."""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Floats, Ints
from mpimst.geometry.points import Points, edge_lengths
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index, roll
from mpimst.mpc.table import reduce_by_key


class Order(NamedTuple):
    cities: Ints  # this rank's piece of the tour: the point id of each city
    length: float  # of the whole tour


def shortcut_tour(machine: Machine, points: Points, arcs: Ints) -> Order:
    """The tour that skips each point that the Euler tour has visited before.

    By the triangle inequality it is at most twice the tree's weight. `arcs` is this rank's piece of the Euler tour, as
    (tail, head) pairs of point ids. Three rounds, and those of `tour_length`. Memory: linear in the local arcs.
    """
    order = _first_appearances(machine, points, arcs)
    return Order(order, tour_length(machine, points, order))


def _first_appearances(machine: Machine, points: Points, arcs: Ints) -> Ints:
    if points.length == 1:  # its Euler tour has no arc
        return points.ids()
    tails = arcs[:, 0]
    position = index(machine, len(arcs))
    first_position = reduce_by_key(machine, tails, position, np.minimum)
    return tails[position == first_position]


def tour_edge_lengths(machine: Machine, points: Points, order: Ints) -> Floats:
    """For each city of this rank's piece of the tour, its distance from the city before it."""
    return edge_lengths(machine, points, np.stack([roll(machine, order), order], axis=1))


def tour_length(machine: Machine, points: Points, order: Ints) -> float:
    """The length of the whole tour in the metric of the run, on every rank."""
    local_length = points.costs(tour_edge_lengths(machine, points, order)).sum()
    return float(machine.each(local_length).sum())
