"""The Euler tour of a tree, as a sequence of arcs."""

import numpy as np

from mpimst.arrays import Ints
from mpimst.arrays.hashing import Rng
from mpimst.euler.doubling import first_tours, positions_by_joins
from mpimst.euler.forests import MOST_WALKED
from mpimst.euler.layering import find_layers
from mpimst.euler.ranking import positions_by_ranking
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import roll
from mpimst.mpc.scatter import in_order
from mpimst.mpc.shares import Shape
from mpimst.mst.layers import Tree

_BYTES_FOR_A_POINT, _MORE_AT_MANY_RANKS = 294, 100  # the second from three ranks on, where fewer keys are combined
_BYTES_TO_WALK = 100  # an edge
_MORE_OTHERWISE = 400  # with list ranking, or the many layers of few steps


def euler_tour(machine: Machine, tree: Tree, n: int, way: str, rng: Rng) -> Ints:
    """A closed walk over `n` points that takes each edge once each way, as pairs of points."""
    edges, layers = tree.edges, tree.layers
    if way == "ranking":
        ends, at = edges["ends"], positions_by_ranking(machine, edges["ends"])
    else:
        if layers is None:
            edges, layers = find_layers(machine, edges["ends"], rng)
        start = [first_tours(machine, edges["ends"], edges["layer"], layers)]
        del edges, layers
        ends, at = positions_by_joins(machine, start.pop())  # which is then the only holder
    tails = in_order(machine, ends.ravel(), at.ravel(), 2 * (n - 1))
    return np.stack([tails, roll(machine, tails, back=True)], axis=1)


def memory_need(shape: Shape, is_default: bool = True) -> int:
    each = _BYTES_FOR_A_POINT + _MORE_AT_MANY_RANKS * (shape.ranks > 2) + _MORE_OTHERWISE * (not is_default)
    return shape.share * each + min(shape.n, MOST_WALKED) * _BYTES_TO_WALK
