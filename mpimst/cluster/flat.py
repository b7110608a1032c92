"""The pieces that a tree falls into without some of its edges, in a constant number of rounds."""

import numpy as np

from mpimst.arrays import Ints, records
from mpimst.cluster.naming import numbered
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index, predecessor, prefix_sum, roll
from mpimst.mpc.scatter import Scatter
from mpimst.mpc.shares import own_range
from mpimst.mpc.sort import Sorting, sort
from mpimst.mpc.table import reduce_by_key

CUTTING_BYTES = 800  # for each point, with an Euler tour if the result has none


def pieces_without(machine: Machine, n: int, arcs: Ints, cut: Ints) -> Ints:
    """For an even share of the n points, its piece, numbered in the order of their first points. 20 rounds.

    The two arcs of a `cut` edge are a pair of brackets on the Euler tour, and a piece is what one pair encloses
    directly: all that follows its opening at that depth.
    """
    at = index(machine, len(arcs))
    step = _brackets(machine, arcs, at, cut)
    walk = sort(
        machine, records(depth=prefix_sum(machine, step) + step, at=at, opens=step > 0, head=arcs[:, 1]), "depth"
    )
    least = reduce_by_key(machine, predecessor(machine, walk["opens"], walk["at"]), walk["head"], np.minimum)
    leaders = Distributed(machine, np.arange(*own_range(machine, n)))
    told = Scatter(machine, records(point=walk["head"], least=least), leaders.owner(walk["head"])).rows
    leaders.local[told["point"] - leaders.start] = told["least"]
    return numbered(machine, leaders.local)[0]


def _brackets(machine: Machine, arcs: Ints, at: Ints, cut: Ints) -> Ints:
    """1 for the first arc of each cut edge, -1 for the second, and else 0. Sorted, the two follow their edge."""
    ends = np.concatenate([arcs, cut])
    pairs = records(u=ends.min(axis=1), v=ends.max(axis=1), at=np.append(at, np.full(len(cut), -1)))
    del ends
    together = Sorting(machine, pairs, "u", "v", "at")
    opens = roll(machine, together.rows["at"] < 0).astype(np.int64)
    return together.reverse(opens - roll(machine, opens))[: len(arcs)]
