"""The bottleneck of any two points, which is the heaviest edge on the tree's path between them, from a record for each.

Compress the tree. An edge that a component follows is the lightest to leave it, so it is no heavier than the
bottleneck of any path out. And the bottleneck of a path is followed by a component that holds just one of the path's
ends (King, 1997). So it is the heaviest edge that either end's components followed up to the step where they met.

A point's *history* has two fields, each indexed by the steps of that compression, of which there are O(log n):

    name        the name of the point's component after the step
    heaviest    the heaviest edge that its components have followed up to then

`histories` writes them all out, under names that are the same on any ranks. histories.py keeps them in far less room.
"""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Array, Floats, Ints, Records, select
from mpimst.arrays.hashing import Rng
from mpimst.arrays.indices import Positions
from mpimst.geometry.points import Points
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import Shape
from mpimst.mpc.table import reduce_by_key
from mpimst.mst.compression import contract
from mpimst.mst.histories import Histories

# Of a history, with the work of making and sorting it. These are measured peaks, with a margin.
_BYTES_FOR_A_POINT = 400
_BYTES_FOR_A_STEP = 40

# The columns of what a component's owner is told in a step. Each is reduced to its maximum.
_LEADER = 0
_FOLLOWED_WEIGHT = 1
_NOTHING = -1.0


class PointBatch(NamedTuple):
    """Some points, with all that is needed to compare a pair's weight with its bottleneck. One entry for each."""

    positions: Positions
    rows: Array  # (points, d)
    histories: Records
    cores: Floats  # core distances, or zeros without mutual reachability

    @classmethod
    def fetched(cls, points: Points, history: Distributed | Histories, positions: Positions) -> "PointBatch":
        """From whichever ranks hold them. Four rounds, and two more with core distances."""
        rows = points.take(positions)
        histories = history.take(positions)
        cores = points.cores.take(positions) if points.cores else np.zeros(len(positions))
        return cls(positions, rows, histories, cores)

    def cut(self, part: slice) -> "PointBatch":
        return PointBatch(self.positions[part], self.rows[part], self.histories[part], self.cores[part])


def histories(machine: Machine, points: Points, edges: Records, rng: Rng) -> Records:
    """The history of each local point. `edges` are the weighed tree's, in order.

    Rounds: six a step. Memory: 12 bytes for each point and step.
    """
    weights = Distributed(machine, edges["weight"].copy())
    merged, followed, *_ = contract(machine, weights.ids(), edges["ends"], rng)
    followed_weight = weights.take(followed["arc"] // 2)  # edge e has the arcs 2e and 2e + 1
    steps = int(machine.each(followed["step"].max(initial=0)).max()) + 1

    count = len(points)
    name: Ints = points.positions()
    heaviest = np.zeros(count)
    found = np.empty(count, [("name", np.min_scalar_type(points.length), (steps,)), ("heaviest", float, (steps,))])
    for step in range(steps):
        renamed = select(merged, merged["step"] == step)
        is_of_step = followed["step"] == step

        # One reduction by component, in which the points ask and the two logs tell.
        keys = np.concatenate([name, renamed["name"], followed["name"][is_of_step]])
        told = np.full((len(keys), 2), _NOTHING)
        told[count : count + len(renamed), _LEADER] = renamed["leader"]
        told[count + len(renamed) :, _FOLLOWED_WEIGHT] = followed_weight[is_of_step]
        heard = reduce_by_key(machine, keys, told, np.maximum)[:count]

        name = np.where(heard[:, _LEADER] == _NOTHING, name, heard[:, _LEADER].astype(np.int64))
        heaviest = np.maximum(heaviest, heard[:, _FOLLOWED_WEIGHT])
        found["name"][:, step] = name
        found["heaviest"][:, step] = heaviest
    return found


def bottlenecks(a: Records, b: Records, i: Ints, j: Ints) -> Floats:
    """For each pair of distinct points, the i-th of the histories `a` and the j-th of `b`. Local."""
    a_names = a["name"]
    b_names = b["name"]
    last = a_names.shape[1] - 1
    # Points that have met stay together, so a binary search finds the first step at which their names agree.
    met = np.zeros(len(i), np.int64)
    for bit in reversed(range(last.bit_length())):
        stride = 2**bit
        step = np.minimum(met + stride - 1, last)
        met += np.where(a_names[i, step] != b_names[j, step], stride, 0)
    return np.maximum(a["heaviest"][i, met], b["heaviest"][j, met])


def radii(a: Records, b: Records) -> tuple[Floats, Floats]:
    """A radius for each point, such that no bottleneck from `a` to `b` exceeds those of both its ends. Local.

    It is the point's `heaviest` at the first step at which all of `a` and `b` are in one component.
    """
    first = a["name"][0]
    are_together = (a["name"] == first).all(axis=0) & (b["name"] == first).all(axis=0)  # for each step
    step = are_together.argmax()
    return a["heaviest"][:, step], b["heaviest"][:, step]


def memory_need(shape: Shape) -> int:
    return shape.share * (_BYTES_FOR_A_POINT + _BYTES_FOR_A_STEP * shape.n.bit_length())
