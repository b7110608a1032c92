"""The paper's tour: the points in the order of their first appearance on the Euler tour."""

import numpy as np

from mpimst.arrays import Ints, records
from mpimst.euler.tours import first_appearances
from mpimst.geometry.points import Points, edge_lengths
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import roll
from mpimst.mpc.sort import sort


def shortcut(machine: Machine, points: Points, arcs: Ints) -> Ints:
    """Each point once. By the triangle inequality the tour is at most twice the tree. Four rounds."""
    if points.length == 1:
        return points.ids()
    first, _ = first_appearances(machine, records(tail=arcs[:, 0]))
    return sort(machine, records(position=first.values, point=first.keys), "position")["point"].copy()


def tour_length(machine: Machine, points: Points, order: Ints) -> float:
    legs = np.stack([roll(machine, order), order], axis=1)
    return float(machine.each(edge_lengths(machine, points, legs).sum()).sum())
