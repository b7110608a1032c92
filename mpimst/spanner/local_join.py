"""Each point introduces its neighbours to each other, which is a step of NN-descent (Dong, Charikar and Li, 2011).

Two near points that no visit brought together have often both met a third. A few such pairs for each point find as
much as doubling its visits would.
"""

import numpy as np

from mpimst.arrays import Ints, RowStore, Selection
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.points import Points
from mpimst.geometry.quantized import Members, local_join
from mpimst.mpc.batches import RowsOfJobs, batches, ghost_batches
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.spanner.neighbour_lists import NeighbourLists
from mpimst.spanner.probes import ROOM_FOR_A_POINT

CIRCLE = 24  # neighbours that a point introduces, at most
_BYTES_FOR_A_MEMBER = 48


def introduce_neighbours(
    machine: Machine, points: Points, home: Distributed, named: NeighbourLists, outside: NeighbourLists
) -> None:
    """Offer the members of each point's circle to each other's `outside` lists, unless they share a home.

    A circle is those that its point has `named`, and the nearest of those who name it. If all do not fit in the room
    of the visits, the points take turns. Three rounds for each turn, and eight for each batch.
    """
    turns = -(-points.share * 8 * CIRCLE // (machine.budget.batch_bytes + ROOM_FOR_A_POINT * points.share))
    homes = np.append(home.local, np.full(len(points.local) - len(home.local), -1))  # duplicates have none
    for turn in range(turns):
        circles = _circles(machine, home.ids(), named, turn, turns)
        for batch in batches(machine, len(circles), 2 * named.keys.shape[1] * _BYTES_FOR_A_MEMBER):
            is_member = circles[batch] != NONE
            members = RowsOfJobs(circles[batch][is_member] & named.packing.mask, np.count_nonzero(is_member, axis=1))
            _meet(points, members, homes, outside)
        del circles


def _circles(machine: Machine, ids: Ints, named: NeighbourLists, turn: int, turns: int) -> Ints:
    """The keys of their members, for those of the local `ids` whose turn it is."""
    hosts = Distributed(machine, np.flatnonzero(ids % turns == turn))  # so a host's position is its id over `turns`
    circles, width = NeighbourLists(len(hosts.local), CIRCLE, named.packing), named.keys.shape[1]
    circles.keys[:, :width] = named.keys[hosts.local]
    for batch in batches(machine, len(ids), 2 * width * _BYTES_FOR_A_MEMBER):
        host, keys = named.packing.turned(named.keys[batch], ids[batch])
        is_due = host % turns == turn
        circles.send(hosts, host[is_due] // turns, keys[is_due])
    return circles.keys


def _meet(points: Points, members: RowsOfJobs, homes: Ints, outside: NeighbourLists) -> None:
    for jobs, ghosts, _ in ghost_batches(points, [members], 2 * outside.row_bytes):
        kinds = RowStore(homes, ghosts.of(homes)).take(ghosts.places)
        with ghosts.rows() as store, outside.lent(ghosts) as lists:
            local_join(Members(Selection(store, ghosts.places), *members.cut(jobs), lists), kinds, outside.packing.mask)
