"""The Euler tour of a tree, as a sequence of arcs, by the paper's joins or by list ranking.

In euler/, the `position` of an arc is its index on a tour. The tree's nodes may be the points under any numbering from
0, such as their positions in a run, or their input rows in a stored result.
"""

import numpy as np

from mpimst.arrays import Ints
from mpimst.arrays.hashing import Rng
from mpimst.euler.clusters import positions_by_clusters
from mpimst.euler.doubling import first_tours, positions_by_joins
from mpimst.euler.forests import MOST_WALKED
from mpimst.euler.ranking import positions_by_ranking
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import roll
from mpimst.mpc.scatter import in_order
from mpimst.mpc.shares import Shape
from mpimst.mst.layers import Tree

# Bytes at the peak, as measured with the least batches.
_BYTES_FOR_A_POINT = 294
_MORE_AT_MANY_RANKS = 100  # from three ranks on, where fewer keys are combined
_MORE_OTHERWISE = 400  # with list ranking, or in the joins of the many layers of few steps
_BYTES_TO_WALK = 100  # an edge of a tree that one rank takes whole


def euler_tour(machine: Machine, tree: Tree, n: int, way: str, rng: Rng) -> Ints:
    """A closed walk over `n` points that takes each edge once each way: this rank's share of its (2n - 2, 2) arcs.

    way: "join" or "ranking".

    Rounds: O(log layers) if the tree has layers, and else O(log n) steps or jumps. Memory: `memory_need`.
    """
    ends = tree.edges["ends"]
    if way == "ranking":
        position = positions_by_ranking(machine, ends)
    elif tree.layers is None:
        position = positions_by_clusters(machine, ends, rng)
    else:
        # Popped from this list, the start has no other holder, and the joins can free its arrays.
        start = [first_tours(machine, ends, tree.edges["layer"], tree.layers)]
        ends, position = positions_by_joins(machine, start.pop())
    tails = in_order(machine, ends.ravel(), position.ravel(), 2 * (n - 1))
    return np.stack([tails, roll(machine, tails, back=True)], axis=1)


def memory_need(shape: Shape, is_default: bool = True) -> int:
    """`is_default`: the tour comes from joins, on a tree without layers."""
    for_a_point = _BYTES_FOR_A_POINT
    if shape.ranks > 2:
        for_a_point += _MORE_AT_MANY_RANKS
    with_a_walk = shape.share * for_a_point + min(shape.n, MOST_WALKED) * _BYTES_TO_WALK
    if is_default:
        return with_a_walk
    # The two never add up: list ranking walks no tree, and the walks are over before the first join.
    return max(with_a_walk, shape.share * (for_a_point + _MORE_OTHERWISE))
