"""The pieces that a tree falls into without some of its edges, in a constant number of rounds.

The two arcs of a cut edge are a pair of brackets on the Euler tour, and a piece is what one pair encloses directly.
For the path 0 - 1 - 2 - 3 without its middle edge:

    arc      0>1  1>2  2>3  3>2  2>1  1>0
    bracket        (              )
    depth     0    1    1    1    0    0      after the arc
    head      1    2    3    2    1    0      so the pieces are {0, 1} and {2, 3}

Sorted stably by depth, the arcs of each piece lie together, and begin at its opening bracket.
"""

import numpy as np

from mpimst.arrays import Array, Ints, records
from mpimst.cluster.batched import reduce_at
from mpimst.cluster.naming import by_first_rows
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index, prefix_sum, roll
from mpimst.mpc.shares import own_range
from mpimst.mpc.sort import Sorting, sort

CUTTING_BYTES = 280  # for each point, if every edge is cut: a measured peak, with a margin


def narrowest_index(n: int) -> type[np.signedinteger]:
    """The type that can count the arcs of a tour of n points."""
    return np.int32 if 2 * n <= np.iinfo(np.int32).max else np.int64


def pieces_without(machine: Machine, n: int, arcs: Array, cut: Array) -> Ints:
    """For an even share of the n points, its piece, numbered in the order of their first points.

    arcs: (arcs, 2) this rank's share of the Euler tour, as input rows of the `narrowest_index`.
    cut: (edges, 2) any share of the edges to leave out, likewise.
    About 30 rounds. Memory: the local arcs.
    """
    bracket = _brackets(machine, arcs, cut)
    depths = (prefix_sum(machine, bracket) + bracket).astype(arcs.dtype)
    walk = records(depth=depths, opens=bracket > 0, head=arcs[:, 1])
    del bracket, depths
    walk = sort(machine, walk, "depth")
    piece_of_arc = prefix_sum(machine, walk["opens"]) + walk["opens"]  # the opening brackets so far

    # Each point is the head of some arc, which tells it its piece. All such arcs agree, and a lone point has none.
    piece_of_point = Distributed(machine, np.zeros(len(range(*own_range(machine, n))), np.int64))
    reduce_at(piece_of_point, walk["head"], piece_of_arc, np.maximum)
    del walk, piece_of_arc
    return by_first_rows(machine, piece_of_point.local)


def _brackets(machine: Machine, arcs: Array, cut: Array) -> Array:
    """For each local arc: 1 if it is the first of a cut edge, -1 if it is the second, and else 0."""
    # A cut edge stands at -1. So once they are sorted it is followed by its first arc, and then by its second.
    ends = np.concatenate([arcs, cut])
    at = np.append(index(machine, len(arcs)), np.full(len(cut), -1)).astype(arcs.dtype)  # on the tour
    pairs = records(u=np.minimum(*ends.T), v=np.maximum(*ends.T), at=at)
    del ends, at
    together = Sorting(machine, pairs, "u", "v", "at")
    del pairs
    bracket = roll(machine, together.rows["at"] < 0).astype(np.int8)  # 1 just after a cut edge
    del together.rows
    bracket -= roll(machine, bracket)  # and -1 just after that
    return together.reverse(bracket)[: len(arcs)]
