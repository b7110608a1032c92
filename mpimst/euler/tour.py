"""The Euler tour of a tree, as a sequence of arcs."""

import numpy as np

from mpimst.arrays import Ints
from mpimst.arrays.hashing import Rng
from mpimst.euler.doubling import positions_by_joins
from mpimst.euler.ranking import positions_by_ranking
from mpimst.mpc.machine import Machine
from mpimst.mpc.route import in_order
from mpimst.mpc.shares import Shape
from mpimst.mst.layers import Tree, find_layers

_BYTES_FOR_A_POINT = 800


def euler_tour(machine: Machine, tree: Tree, n: int, way: str, rng: Rng) -> Ints:
    """A closed walk over `n` points that takes each edge once each way, as pairs of points."""
    edges, layers = tree.edges, tree.layers
    if way == "ranking":
        at = positions_by_ranking(machine, edges["ends"])
    else:
        if layers is None:
            edges, layers = find_layers(machine, edges["ends"], rng)
        at = positions_by_joins(machine, edges["ends"], edges["layer"], layers)
    arcs = np.stack([edges["ends"].ravel(), edges["ends"][:, ::-1].ravel()], axis=1)
    return in_order(machine, arcs, at.ravel(), 2 * (n - 1))


def memory_need(shape: Shape) -> int:
    return shape.share * _BYTES_FOR_A_POINT
