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

from mpimst.arrays import Ints, records
from mpimst.arrays.indices import InputRows
from mpimst.cluster.naming import numbered
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index, predecessor, prefix_sum, roll
from mpimst.mpc.scatter import Scatter
from mpimst.mpc.shares import own_range
from mpimst.mpc.sort import Sorting, sort
from mpimst.mpc.table import reduce_by_key

CUTTING_BYTES = 800  # for each point, with an Euler tour if the result has none: a measured peak


def pieces_without(machine: Machine, n: int, arcs: InputRows, cut: InputRows) -> Ints:
    """For an even share of the n points, its piece, numbered in the order of their first points.

    arcs: (arcs, 2) this rank's share of the Euler tour.
    cut: (edges, 2) any share of the edges to leave out.
    20 rounds. Memory: the local arcs.
    """
    at = index(machine, len(arcs))  # on the tour
    bracket = _brackets(machine, arcs, at, cut)
    walk = sort(
        machine,
        records(depth=prefix_sum(machine, bracket) + bracket, at=at, opens=bracket > 0, head=arcs[:, 1]),
        "depth",
    )
    opening = predecessor(machine, walk["opens"], walk["at"])  # the same for all arcs of a piece
    least = reduce_by_key(machine, opening, walk["head"], np.minimum)
    del opening

    # Each point is the head of some arc, which tells it the least point of its piece.
    leaders = Distributed(machine, np.arange(*own_range(machine, n)))
    told = Scatter(machine, records(point=walk["head"], least=least), leaders.owner(walk["head"])).rows
    leaders.local[told["point"] - leaders.start] = told["least"]
    return numbered(machine, leaders.local)[0]


def _brackets(machine: Machine, arcs: InputRows, at: Ints, cut: InputRows) -> Ints:
    """For each local arc: 1 if it is the first of a cut edge, -1 if it is the second, and else 0."""
    # A cut edge stands at -1. So once they are sorted it is followed by its first arc, and then by its second.
    ends = np.concatenate([arcs, cut])
    pairs = records(u=ends.min(axis=1), v=ends.max(axis=1), at=np.append(at, np.full(len(cut), -1)))
    del ends
    together = Sorting(machine, pairs, "u", "v", "at")
    bracket = roll(machine, together.rows["at"] < 0).astype(np.int64)  # 1 just after a cut edge
    bracket -= roll(machine, bracket)  # and -1 just after that
    return together.reverse(bracket)[: len(arcs)]
