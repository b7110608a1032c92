"""The join's baseline: the Euler tour as a linked list of arcs, ranked by pointer jumping (Tarjan and Vishkin)."""

import numpy as np

from mpimst.arrays import Bools, Ints, Records, records
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.pointers import jump_pointers
from mpimst.mpc.scan import index
from mpimst.mpc.sort import Sorting
from mpimst.mpc.table import reduce_by_key

_END = -1  # of the list


def positions_by_ranking(machine: Machine, ends: Ints) -> Ints:
    """By local edge, the positions on an Euler tour of the arcs that leave its two `ends`.

    2 log2(2n) + 9 rounds. Memory: linear in the local edges.
    """
    # An arc's id is its index in this order, so the arcs that leave a node have consecutive ids.
    by_tail = Sorting(machine, records(tail=ends.ravel(), head=ends[:, ::-1].ravel()), "tail", "head")
    next_around = _next_around_tail(machine, by_tail.rows["tail"])
    del by_tail.rows

    # An arc is followed by the next one round its head, after its own reverse. The two arcs meet at their edge.
    next_by_edge = by_tail.reverse(next_around).reshape(-1, 2)
    successor = by_tail.forward(next_by_edge[:, ::-1].ravel())
    del next_around, next_by_edge

    # Cut the cycle before arc 0. `distance` counts the arcs from this one up to `next`, or to the end.
    links = Distributed(machine, records(next=np.where(successor == 0, _END, successor), distance=1))
    del successor

    def extend(moving: Ints, ahead: Records) -> Bools:
        ahead["distance"] += links.local["distance"][moving]
        links.local.put(moving, ahead)
        return ahead["next"] != _END

    pointers = links.local["next"]
    jumps = max(links.length - 1, 0).bit_length()  # known beforehand, which spares the round that would see the end
    jump_pointers(links.ask, pointers, np.flatnonzero(pointers != _END), extend, jumps)
    return by_tail.reverse(links.length - links.local["distance"]).reshape(-1, 2)


def _next_around_tail(machine: Machine, tails: Ints) -> Ints:
    """For arcs in order of their tails, the id of the next that leaves the same node, cyclically. Three rounds."""
    arc = index(machine, len(tails))
    # One reduction finds both of a node's extremes: its greatest id is minus the least of the negated ids.
    least = reduce_by_key(machine, tails, np.stack([arc, -arc], axis=1), np.minimum)
    first = least[:, 0]
    last = -least[:, 1]
    return np.where(arc == last, first, arc + 1)
