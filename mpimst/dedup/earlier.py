"""For each row, a few of the earlier rows that lie within a radius of it.

A row may have a million such, so it keeps only short lists of them, which do not depend on the order of the search:

    list 0          the latest within radii[0], as ~row so that the latest sorts first
    list 1 + level  the earliest within radii[level]

The earliest are the likeliest to stay. In a group of copies of any size, all name the same ones.
"""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Array, Floats, Ints, Resident, Selection, chunks, order_by, records
from mpimst.arrays.hashing import Rng
from mpimst.arrays.indices import Positions, narrowest_index
from mpimst.dedup import earlier_loops as loops
from mpimst.dedup.earlier_loops import LISTED, WHOLE_KEY
from mpimst.geometry.groups import Members, side_of
from mpimst.geometry.lists_loops import NONE, push_all
from mpimst.geometry.points import Points
from mpimst.geometry.quantized import buffers_for
from mpimst.mpc.ghosts import RowsOfJobs
from mpimst.mpc.scatter import Scatter
from mpimst.spanner.hierarchical_kmeans import hierarchical_kmeans
from mpimst.spanner.placement import move
from mpimst.spanner.probes import job_batches
from mpimst.spanner.range_search import jobs_within

_ROWS_AT_ONCE = 2**12  # in a temporary array


class Candidates(NamedTuple):
    """Of the rows that have any earlier row within a radius. They lie on the rank of their input row, in its order."""

    rows: Ints
    earlier: Array  # (rows, LISTED) the earliest, which the latest may follow. The row itself fills any gap


class Found:
    """The lists of the rows that were searched, which still lie where the search had them."""

    def __init__(self, points: Points, rows: Ints, lists: Ints) -> None:
        """lists: (rows, 1 + levels, LISTED), as the kernel leaves them."""
        self._points = points
        has_any = np.flatnonzero(lists[:, 0, 0] != NONE)
        self._rows = rows[has_any]
        self._lists = np.empty((len(has_any), *lists.shape[1:]), narrowest_index(points.total))
        for part in chunks(len(has_any), _ROWS_AT_ONCE):
            some = lists[has_any[part]]
            is_empty = some == NONE
            some[:, 0] = ~some[:, 0]
            self._lists[part] = np.where(is_empty, self._rows[part, None, None], some)

    def candidates(self, level: int) -> Candidates:
        """At level 0 they have the latest too. One round."""
        chosen = np.flatnonzero(self._lists[:, 1 + level, 0] != self._rows)
        lists = np.array([1, 0] if level == 0 else [1 + level])
        earlier = self._lists[np.ix_(chosen, lists)].reshape(len(chosen), len(lists) * LISTED)
        own = records(row=self._rows[chosen], earlier=earlier)
        del chosen, earlier
        arrived = Scatter(self._points.machine, own, self._points.owner(own["row"])).rows
        del own
        order = order_by(arrived["row"])
        return Candidates(arrived["row"][order], arrived["earlier"][order])


def search_earlier(points: Points, chosen: Positions, radii: Floats, nprobe: int, rng: Rng) -> Found:
    """Among the `chosen` local points of all ranks. `radii` fall.

    Rounds: those of `move`, and a few for each batch. Memory: a copy of the chosen rows, and their lists.
    """
    placed, ivf, _, rows = move(points.machine, points, chosen, rng, hierarchical_kmeans, copy=True)
    del _
    lists = np.full((len(placed), 1 + len(radii), LISTED), NONE)
    for queries, members in jobs_within(placed, ivf, np.ones(len(placed), bool), radii[0], nprobe):
        _run_jobs(placed, queries, members, rows, lists, radii)
    del placed, ivf
    return Found(points, rows, lists)


def _run_jobs(points: Points, queries: RowsOfJobs, members: RowsOfJobs, rows: Ints, lists: Ints, radii: Floats) -> None:
    """rows, lists: by local index, the input row and its lists."""
    count = lists.shape[1]
    flat = lists.reshape(len(lists), count * LISTED)
    ghost_bytes = 2 * flat.shape[1] * flat.itemsize  # its lists, here and on their way back
    for jobs, ghosts, (query_indices, member_indices) in job_batches(points, queries, members, ghost_bytes):
        row_at = ghosts.beside(rows)
        resident = Resident(flat[ghosts.held], np.full((ghosts.count, flat.shape[1]), NONE))
        with ghosts.rows() as store:
            query_side = Members(
                Selection(store, query_indices), row_at.take(query_indices), queries.sizes[jobs], resident
            )
            member_side = Members(
                Selection(store, member_indices), row_at.take(member_indices), members.sizes[jobs], resident
            )
            loops.collect(side_of(query_side), side_of(member_side), radii, buffers_for(member_side))
        del query_side, member_side, row_at
        for indices, theirs in ghosts.reverse(resident.ghosts):
            each_list = (count * indices[:, None] + np.arange(count)).ravel()
            push_all(lists.reshape(-1, LISTED), each_list, theirs.reshape(-1, LISTED), WHOLE_KEY)
        del resident
