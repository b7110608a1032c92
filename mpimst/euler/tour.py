"""The Euler tour of a tree, as a sequence of arcs."""

import numpy as np

from mpimst.arrays import Ints
from mpimst.euler.doubling import positions_by_joins
from mpimst.euler.ranking import positions_by_ranking
from mpimst.hashing import Dice
from mpimst.mpc.machine import Machine
from mpimst.mpc.route import in_order
from mpimst.mst.layers import Tree, find_layers


def euler_tour(machine: Machine, tree: Tree, n: int, way: str, dice: Dice) -> Ints:
    """A closed walk over `n` points that takes each edge once each way, as pairs of points."""
    edges, layers = tree.edges, tree.layers
    if way == "ranking":
        at = positions_by_ranking(machine, edges["ends"])
    else:
        if layers is None:
            edges, layers = find_layers(machine, edges["ends"], dice)
        at = positions_by_joins(machine, edges["ends"], edges["layer"], layers)
    arcs = np.stack([edges["ends"].ravel(), edges["ends"][:, ::-1].ravel()], axis=1)
    return in_order(machine, arcs, at.ravel(), 2 * (n - 1))
