"""The heaviest edge on the tree's path between any two points, from a short record for each point.

Compress the tree. An edge that a component follows is the lightest to leave it, so it is no heavier than the
bottleneck of any path out. And the bottleneck of a path is followed by a component that holds just one of the path's
ends (King, 1997). So it is the heaviest edge that either end's components followed up to the step where they met.
"""

import numpy as np

from mpimst.arrays import Floats, Ints, Records, select
from mpimst.arrays.hashing import Rng
from mpimst.geometry.points import Points
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import Shape
from mpimst.mpc.table import reduce_by_key
from mpimst.mst.compression import contract

_BYTES_FOR_A_POINT, _BYTES_FOR_A_STEP = 400, 40  # of a history, with the work of making and sorting it


def histories(machine: Machine, points: Points, edges: Records, rng: Rng) -> Records:
    """For each local point and each step, its component's `name` and the `heaviest` edge followed so far.

    `edges` are the weighed tree's, in order. Six rounds a step, and 12 bytes a point and step.
    """
    weights = Distributed(machine, edges["weight"].copy())
    merged, followed, *_ = contract(machine, weights.ids(), edges["ends"], rng)
    weight = weights.take(followed["arc"] >> 1)
    steps = int(machine.each(followed["step"].max(initial=0)).max()) + 1
    name, heaviest = points.ids(), np.zeros(len(points.local))
    found = np.empty(len(name), [("name", np.min_scalar_type(points.length), (steps,)), ("heaviest", float, (steps,))])
    for step in range(steps):
        renamed, follows = select(merged, merged["step"] == step), followed["step"] == step
        keys = np.concatenate([name, renamed["name"], followed["name"][follows]])
        told = np.full((len(keys), 2), -1.0)
        told[len(name) : len(name) + len(renamed), 0] = renamed["leader"]
        told[len(name) + len(renamed) :, 1] = weight[follows]
        leader, along = reduce_by_key(machine, keys, told, np.maximum)[: len(name)].T
        found["name"][:, step] = name = np.where(leader < 0, name, leader.astype(np.int64))
        found["heaviest"][:, step] = heaviest = np.maximum(heaviest, along)
    return found


def bottlenecks(a: Records, b: Records, i: Ints, j: Ints) -> Floats:
    """For each pair of distinct points, the i-th of the histories `a` and the j-th of `b`. Local."""
    a_names, b_names = a["name"], b["name"]
    last = a_names.shape[1] - 1
    met = np.zeros(len(i), np.int64)
    for bit in reversed(range(last.bit_length())):
        step = np.minimum(met + (1 << bit) - 1, last)
        met += (a_names[i, step] != b_names[j, step]) << bit
    return np.maximum(a["heaviest"][i, met], b["heaviest"][j, met])


def reaches(a: Records, b: Records) -> tuple[Floats, Floats]:
    """A number for each point, such that no bottleneck from `a` to `b` exceeds those of both its ends. Local."""
    first = a["name"][0]
    together = ((a["name"] == first).all(axis=0) & (b["name"] == first).all(axis=0)).argmax()
    return a["heaviest"][:, together], b["heaviest"][:, together]


def memory_need(shape: Shape) -> int:
    return shape.share * (_BYTES_FOR_A_POINT + _BYTES_FOR_A_STEP * shape.n.bit_length())
