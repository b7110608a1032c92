"""The join's baseline: the Euler tour as a linked list, ranked by pointer jumping."""

import numpy as np

from mpimst.arrays import Ints, records
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index
from mpimst.mpc.sort import Sorting
from mpimst.mpc.table import reduce_by_key

_END = -1


def positions_by_ranking(machine: Machine, ends: Ints) -> Ints:
    """For each edge, the positions on an Euler tour of the arcs that leave its two `ends`.

    2 log2(2n) + 9 rounds. Memory: linear in the local edges.
    """
    arcs = Sorting(machine, records(tail=ends.ravel(), head=ends[:, ::-1].ravel()), "tail", "head")
    place = index(machine, len(arcs.rows))
    first, minus_last = reduce_by_key(machine, arcs.rows["tail"], place[:, None] * [1, -1], np.minimum).T
    del arcs.rows
    # An arc is followed by the one that comes after its reverse, round the node that it enters.
    beside = arcs.back(np.where(place == -minus_last, first, place + 1))
    successor = arcs.forth(beside.reshape(-1, 2)[:, ::-1].ravel())
    links = Distributed(machine, records(to=np.where(successor == 0, _END, successor), left=1))
    del place, first, minus_last, beside, successor
    for _ in range(max(links.length - 1, 0).bit_length()):
        going = np.flatnonzero(links.local["to"] != _END)
        ahead = links.take(links.local["to"][going])
        ahead["left"] += links.local["left"][going]
        links.local.put(going, ahead)
    return arcs.back(links.length - links.local["left"]).reshape(-1, 2)
