"""One local join of NN-descent (Dong, Charikar and Li, 2011): a point's neighbours are compared with each other.

Two near points that no probe brought together have often both found a third. A few such pairs for each point find as
much as doubling its probes would.

A point's *join set* is itself, its neighbours, and its nearest reverse neighbours: the points that have it as theirs.
So the join also measures each of those edges, whose length the sign bits may have overstated.
"""

import numpy as np

from mpimst.arrays import Ints, Selection, chunks
from mpimst.arrays.indices import narrowest_index
from mpimst.geometry import groups
from mpimst.geometry.groups import Members
from mpimst.geometry.points import Points
from mpimst.mpc.batches import batches
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.ghosts import RowsOfJobs, ghost_batches
from mpimst.spanner.neighbour_lists import KEY_BYTES, NeighbourLists

MAX_JOIN_SET = 24
_BYTES_FOR_A_JOIN_SET = MAX_JOIN_SET * (KEY_BYTES + 2)  # its keys, and then the ids of the about half that are filled
_BYTES_FOR_A_REVERSE = 96  # neighbour, on its way to a join set
_SETS_AT_ONCE = 2**12  # in a temporary array


def local_join(
    points: Points, assigned: Distributed, neighbours: NeighbourLists, outside: NeighbourLists, room: int
) -> None:
    """Push the members of each point's join set to each other's `outside`, unless they share an assigned list.

    assigned: each point's IVF list.
    neighbours: what the join sets are made from. They do not change, so the batches cannot affect the result.

    Memory: the join sets take `room` bytes. If they do not all fit, they are built for a range of each
    rank's points at a time. Rounds: a few for each such batch, and six for each batch of ghost rows.
    """
    # `batches` cannot cut these: they have more room, and any rank must know a point's batch by its position.
    lengths = np.diff(points.bounds)
    batch_count = -(-int(lengths.max()) * _BYTES_FOR_A_JOIN_SET // room)
    for batch in range(batch_count):
        starts = points.bounds[:-1] + lengths * batch // batch_count
        stops = points.bounds[:-1] + lengths * (batch + 1) // batch_count
        members = _members(points, _join_sets(points, neighbours, starts, stops))
        _join(points, members, assigned.local, outside, f"local join, part {batch + 1} of {batch_count}")
        del members


def _join_sets(points: Points, neighbours: NeighbourLists, starts: Ints, stops: Ints) -> NeighbourLists:
    """Those of the local points in one batch, which has the positions from `starts[r]` to `stops[r]` of each rank r."""
    machine = points.machine
    packing = neighbours.packing
    width = neighbours.keys.shape[1]
    own = slice(starts[machine.rank] - points.start, stops[machine.rank] - points.start)
    join_sets = NeighbourLists(own.stop - own.start, MAX_JOIN_SET, packing)
    join_sets.keys[:, 0] = points.start + np.arange(own.start, own.stop)  # the point itself, at a distance of 0
    join_sets.keys[:, 1 : width + 1] = neighbours.keys[own]
    table = Distributed(machine, join_sets.keys)
    for part in batches(machine, len(points), width * _BYTES_FOR_A_REVERSE):
        targets, keys = packing.reverse(neighbours.keys[part], points.start + np.arange(part.start, part.stop))
        owner = points.owner(targets)
        due = np.flatnonzero((starts[owner] <= targets) & (targets < stops[owner]))
        join_sets.send(table, targets[due] + (table.bounds[:-1] - starts)[owner[due]], keys[due])
    return join_sets


def _members(points: Points, join_sets: NeighbourLists) -> RowsOfJobs:
    """A job is one join set."""
    index_type = narrowest_index(points.length)
    sizes = np.empty(len(join_sets.keys), np.int64)
    ids = [np.empty(0, index_type)]
    for part in chunks(len(sizes), _SETS_AT_ONCE):
        keys = join_sets.keys[part]
        is_member = keys & join_sets.packing.mask != join_sets.packing.mask
        sizes[part] = np.count_nonzero(is_member, axis=1)
        ids.append((keys[is_member] & join_sets.packing.mask).astype(index_type))
        del keys
    del join_sets
    return RowsOfJobs(np.concatenate(ids), sizes)


def _join(points: Points, members: RowsOfJobs, list_of_point: Ints, outside: NeighbourLists, doing: str) -> None:
    for jobs, ghosts, _ in ghost_batches(points, [members], 2 * outside.row_bytes, work=members.sizes**2, doing=doing):
        list_of_member = ghosts.beside(list_of_point).take(ghosts.places)
        with ghosts.rows() as store, outside.with_ghosts(ghosts) as lists:
            join_sets = Members(Selection(store, ghosts.places), *members.cut(jobs), lists, labels=list_of_member)
            groups.local_join(join_sets, outside.packing.mask)
            del join_sets
        del list_of_member
