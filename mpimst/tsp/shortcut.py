"""The paper's tour: the points in the order of their first appearance on the Euler tour."""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Floats, Ints
from mpimst.geometry.points import Points, edge_lengths
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index, roll
from mpimst.mpc.table import reduce_by_key


class Order(NamedTuple):
    stops: Ints
    length: float


def shortcut_tour(machine: Machine, points: Points, arcs: Ints) -> Order:
    stops = shortcut(machine, points, arcs)
    return Order(stops, tour_length(machine, points, stops))


def shortcut(machine: Machine, points: Points, arcs: Ints) -> Ints:
    """Each point once. By the triangle inequality the tour is at most twice the tree. Three rounds."""
    if points.length == 1:
        return points.ids()
    position = index(machine, len(arcs))
    return arcs[reduce_by_key(machine, arcs[:, 0], position, np.minimum) == position, 0]


def leg_lengths(machine: Machine, points: Points, order: Ints) -> Floats:
    """To each stop from the one before it."""
    return edge_lengths(machine, points, np.stack([roll(machine, order), order], axis=1))


def tour_length(machine: Machine, points: Points, order: Ints) -> float:
    return float(machine.each(points.costs(leg_lengths(machine, points, order)).sum()).sum())
