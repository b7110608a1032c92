"""One local join of NN-descent (Dong, Charikar and Li, 2011): a point's neighbours are compared with each other.

Two near points that no probe brought together have often both found a third. A few such pairs for each point find as
much as doubling its probes would.

A point's *join set* is its neighbours and its nearest reverse neighbours, which are the points that have it as theirs.
"""

import numpy as np

from mpimst.arrays import Ints, Resident, Selection
from mpimst.arrays.indices import Positions, as_positions
from mpimst.geometry import quantized
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.points import Points
from mpimst.geometry.quantized import Members
from mpimst.mpc.batches import RowsOfJobs, batches, ghost_batches
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.spanner.neighbour_lists import KEY_BYTES, NeighbourLists
from mpimst.spanner.probes import ROOM_FOR_A_POINT

MAX_JOIN_SET = 24
_BYTES_FOR_A_MEMBER = 48  # of a join set, while it is sent or joined


def local_join(
    machine: Machine, points: Points, assigned: Distributed, neighbours: NeighbourLists, outside: NeighbourLists
) -> None:
    """Push the members of each point's join set to each other's `outside`, unless they share an assigned list.

    assigned: each distinct point's IVF list.
    neighbours: what the join sets are made from. They do not change, so the batches cannot affect the result.

    Memory: the join sets take the room that the probes had. If they do not all fit, they are built in batches.
    Rounds: three for each such batch, and eight for each part of it that is joined at once.
    """
    # `batches` cannot cut these: they have more room, and any rank must know a point's batch by its position.
    room = machine.budget.batch_bytes + ROOM_FOR_A_POINT * points.share
    batch_count = -(-points.share * KEY_BYTES * MAX_JOIN_SET // room)
    duplicate_count = len(points.local) - len(assigned.local)
    list_of_point = np.append(assigned.local, np.full(duplicate_count, -1))
    for batch in range(batch_count):
        join_sets = _join_sets(machine, as_positions(assigned.ids()), neighbours, batch, batch_count)
        for part in batches(machine, len(join_sets), _bytes_for_a_point(neighbours)):
            is_member = join_sets[part] != NONE
            members = RowsOfJobs(
                join_sets[part][is_member] & neighbours.packing.mask, np.count_nonzero(is_member, axis=1)
            )
            _join(points, members, list_of_point, outside)
        del join_sets


def _bytes_for_a_point(neighbours: NeighbourLists) -> int:
    """On average a point has as many reverse neighbours as neighbours."""
    return 2 * neighbours.keys.shape[1] * _BYTES_FOR_A_MEMBER


def _join_sets(machine: Machine, distinct: Positions, neighbours: NeighbourLists, batch: int, batch_count: int) -> Ints:
    """(points, MAX_JOIN_SET) keys, for the local points whose position is `batch` modulo `batch_count`."""
    # In this table of the batch's local indices, the point at position p has row p // batch_count.
    in_batch = Distributed(machine, np.flatnonzero(distinct % batch_count == batch))
    join_sets = NeighbourLists(len(in_batch.local), MAX_JOIN_SET, neighbours.packing)
    join_sets.keys[:, : neighbours.keys.shape[1]] = neighbours.keys[in_batch.local]
    for part in batches(machine, len(distinct), _bytes_for_a_point(neighbours)):
        targets, keys = neighbours.packing.reverse(neighbours.keys[part], distinct[part])
        is_due = targets % batch_count == batch
        join_sets.send(in_batch, targets[is_due] // batch_count, keys[is_due])
    return join_sets.keys


def _join(points: Points, members: RowsOfJobs, list_of_point: Ints, outside: NeighbourLists) -> None:
    """A job is one join set."""
    for jobs, ghosts, _ in ghost_batches(points, [members], 2 * outside.row_bytes):
        list_of_member = Resident(list_of_point, ghosts.of(list_of_point)).take(ghosts.places)
        with ghosts.rows() as store, outside.with_ghosts(ghosts) as lists:
            quantized.local_join(
                Members(Selection(store, ghosts.places), *members.cut(jobs), lists),
                list_of_member,
                outside.packing.mask,
            )
