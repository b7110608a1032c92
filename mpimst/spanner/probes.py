"""The IVF search: each point is a query, and is compared with the members of the IVF lists that it probes.

A comparison serves both sides: the member is pushed to the query's neighbour list, and the query to the member's.
A batch of queries is a range of each rank's points, and so a range of IVF lists. They probe much the same lists, and
from a scratch file they are one read. For each batch:

1. Each rank finds its queries' nearest IVF lists, prunes those, and groups the queries by list.
2. The ranks decide who does each group. That is mostly the rank that holds the list, but work moves off a rank that
   would have over 3% more than the mean (`_choose_ranks`).
3. The positions of the queries go to that rank. It fetches the rows that it lacks as ghost rows, once for all the
   probes that use them, compares them, and sends what the ghost rows found back to their owners.

Rounds: 11 for each batch, as a rule. Memory: a batch, and `search_room`. A neighbour list does
not depend on the order of its pushes, so neither the batches nor the choice of ranks affect the result.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from mpimst.arrays import Bools, Ints, Records, Selection, bounds, chunks, order_by, ranges, records, run_starts
from mpimst.arrays.indices import LocalIndices, as_local_indices, narrowest_index
from mpimst.arrays.store import MemoryStore
from mpimst.geometry.groups import Members
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.points import Points
from mpimst.geometry.sifted import sift
from mpimst.mpc.batches import free_bytes
from mpimst.mpc.ghosts import Ghosts, RowsOfJobs, ghost_batches
from mpimst.mpc.machine import Machine
from mpimst.mpc.scatter import Scatter, unpermute
from mpimst.spanner.autotune import SearchPlan
from mpimst.spanner.beam_search import QueriesByNode, nearest_lists, node_packing
from mpimst.spanner.neighbour_lists import NeighbourLists
from mpimst.spanner.placement import IvfIndex
from mpimst.spanner.tuning import Tuning

_BYTES_FOR_A_PROBE = 28  # measured: its key, and its query's index on the way to a job
_SHARE_OF_FREE = 0.75  # with scratch files: for a batch's queries. The lists that they probe pass through the rest
_GROUPS_AT_ONCE = 2**10
_MOST_WORK = 2**30  # probes times dimensions in a rank's batch: a few seconds, so that a signal is soon obeyed
_MAX_LOAD = 1.03  # times the mean. An exact balance would move more work, and moved work needs more ghost rows
_ROW_OVERHEAD = 200  # what it costs to fetch and code a query or a member, counted in comparisons
_MOST_QUERIES = 2**12  # in a job. The ranks keep in step by whole jobs, and each job quantizes its members anew


def probe_lists(
    points: Points,
    ivf: IvfIndex,
    plan: SearchPlan,
    outside: NeighbourLists,
    tuning: Tuning,
    is_searched: Bools,
    after_a_batch: Callable[[], None],
) -> None:
    """Push to `outside` each local point's nearest among the points that it meets, as a query or as a member.

    "Outside" is outside the point's assigned list, whose members `list_trees.py` has compared already.
    is_searched: by local index, whether the point has been a query. With that a job can resume on any number of ranks.
    """
    machine = points.machine
    row_bytes = 0 if isinstance(points.store, MemoryStore) else points.row_bytes
    most_queries = int(np.diff(points.bounds).max())  # every rank must take the same steps
    batch_count = count_batches(most_queries, points.d, plan.max_probes, search_room(points, tuning), row_bytes)
    for batch in range(batch_count):
        machine.ledger.advance(f"probing up to {plan.max_probes} IVF lists", batch, batch_count)
        part = slice(len(points) * batch // batch_count, len(points) * (batch + 1) // batch_count)
        with machine.unstoppable():  # a batch is short, and is then saved
            if is_searched[part].all():
                part = slice(0, 0)
            with points.store.holding(part):
                _probe(points, ivf, plan, as_local_indices(part.start + np.flatnonzero(~is_searched[part])), outside)
        is_searched[part] = True
        after_a_batch()


def search_room(points: Points, tuning: Tuning) -> int:
    """Bytes for a batch of queries, or of join sets. The same on all ranks. With scratch files it takes a round."""
    batch = points.machine.budget.batch_bytes
    if isinstance(points.store, MemoryStore):
        return batch + tuning.room_for_a_point * points.share
    return max(int(_SHARE_OF_FREE * free_bytes(points.machine)), batch)


def count_batches(queries: int, d: int, probes: int, room: int, row_bytes: int = 0) -> int:
    """For a rank's `queries`, each with so many `probes`, and with a row to be read if they are in a file.

    This is not `mpc.batches`' count: the probes have more room than a batch, and are bounded in time as well.
    """
    to_fit = -(-queries * ((probes + 1) * _BYTES_FOR_A_PROBE + row_bytes) // room)
    # Each batch quantizes the members that it meets anew. With under a few probes for each, time would grow as the
    # square of the queries. So on a large share a batch takes longer than _MOST_WORK says, and a signal waits for it.
    in_time = -(-queries * (probes + 1) // max(_MOST_WORK // d, 8 * queries))
    return max(to_fit, in_time)


def _probe(points: Points, ivf: IvfIndex, plan: SearchPlan, queries: LocalIndices, outside: NeighbourLists) -> None:
    job_queries, job_members = jobs_of_probes(points, ivf, queries, partial(_planned_probes, points, ivf, plan))
    _run_jobs(points, job_queries, job_members, outside, plan.margin)


def jobs_of_probes(
    points: Points, ivf: IvfIndex, queries: LocalIndices, probes_of: Callable[[LocalIndices], Ints]
) -> tuple[RowsOfJobs, RowsOfJobs]:
    """The positions of the queries and of the members, for each job that this rank is to do.

    probes_of: gives a row of keys of IVF lists for each query. Those are large, and are freed here as soon as can be.
    """
    by_list = QueriesByNode(probes_of(queries), node_packing(points).mask, ivf.spans.length)
    positions = points.positions_of(queries).astype(narrowest_index(points.length))
    return _distribute(points.machine, points, ivf, by_list, positions)


def _planned_probes(points: Points, ivf: IvfIndex, plan: SearchPlan, queries: LocalIndices) -> Ints:
    mask = node_packing(points).mask  # a candidate is a distance and a node of the k-means tree, whose leaves are lists
    # One more than the probes, since the assigned list is mostly among the nearest, and is pruned.
    candidates = nearest_lists(ivf.depths, points.local_rows, queries, plan.max_probes + 1, plan.beam_width, mask)
    _prune(candidates, queries, plan, mask)
    return candidates


def _prune(candidates: Ints, queries: LocalIndices, plan: SearchPlan, mask: int) -> None:
    """In place, the probes that are not worth making, or that the pass before has made."""
    if plan.adds_to is None:
        plan.pruning.prune(candidates, queries, mask)
        return
    made = candidates[:, : plan.adds_to.max_probes + 1].copy()
    plan.adds_to.pruning.prune(made, queries, mask)
    plan.pruning.prune(candidates, queries, mask)
    candidates[:, : made.shape[1]][made != NONE] = NONE


def _distribute(
    machine: Machine, points: Points, ivf: IvfIndex, by_list: QueriesByNode, positions: Ints
) -> tuple[RowsOfJobs, RowsOfJobs]:
    """Send each *group*, which is this rank's queries for one IVF list, to the rank that will do it. Five rounds.

    positions: those of the queries that `by_list` numbers from 0.
    Returns the positions of the queries and of the members, for each job that this rank is to do.
    """
    order = order_by(by_list.nodes)
    list_start, list_size = ivf.spans.take(by_list.nodes[order]).T
    has_members = list_size > 0
    order = order[has_members]
    list_start = list_start[has_members]
    list_size = list_size[has_members]
    [(queries, query_count)] = by_list.queries_of(order)  # one result for each order that is given

    groups = records(list_start=list_start, list_size=list_size, query_count=query_count)

    # The ranks rise with the lists, so the groups and their queries are already in the order that `exchange` needs.
    ranks = _choose_ranks(machine, ivf, groups)
    groups = machine.exchange(groups, np.bincount(ranks, minlength=machine.ranks)).rows
    queries_to_rank = np.bincount(ranks, weights=query_count, minlength=machine.ranks).astype(np.int64)
    arrived = machine.exchange(positions, queries_to_rank, picks=queries).rows
    del queries
    return _as_jobs(points, groups, arrived)


def _choose_ranks(machine: Machine, ivf: IvfIndex, groups: Records) -> Ints:
    """The load balancer: the rank that will do each of this rank's `groups`. Three rounds.

    Picture the groups of all ranks laid end to end in the order of their IVF lists, each as long as its work. That line
    is cut into one stretch for each rank, and a group goes to the stretch that holds its middle. A popular list has a
    group from many ranks, and so may be shared by several.

    No rank sees the whole line. Each lays out the groups for the lists that begin on it.
    """
    scatter = Scatter(machine, groups, ivf.assigned.owner(groups["list_start"]))
    order = order_by(scatter.rows["list_start"])
    arrived = scatter.rows.take(order)
    ends = bounds(_work(arrived["query_count"], arrived["list_size"], is_first=run_starts(arrived["list_start"])))
    loads = machine.each(ends[-1])
    middles = loads[: machine.rank].sum() + (ends[:-1] + ends[1:]) // 2
    ranks = np.searchsorted(balanced_cuts(loads)[1:-1], middles, side="right")
    return scatter.reverse(unpermute(ranks, order))


def _work(query_count: Ints, list_size: Ints, is_first: Bools | bool = True) -> Ints:
    """In comparisons, that of some queries with an IVF list. The first to probe it pay for quantizing its members."""
    return query_count * list_size + _ROW_OVERHEAD * (query_count + list_size * is_first)


def balanced_cuts(loads: Ints) -> Ints:
    """Where each rank's stretch of the line of work begins, and last where the line ends.

    loads: for each rank, the work on its own IVF lists.

    The natural cuts give each rank just that, and move no list. They are shifted only as needed to keep every stretch
    within a cap. An overloaded rank can shed work to the ranks after it or to those before it. Either way meets the
    cap, so their average does too, and it spreads the excess to both sides. With a cap of 103:

        loads                   100    110     90    100
        natural cuts          0    100    210    300    400
        shedding forwards     0    100    203    300    400
        shedding backwards    0    103    206    300    400
        result                0    101    204    300    400
    """
    rank_count = len(loads)
    cap = math.ceil(_MAX_LOAD * loads.mean())
    natural = bounds(loads)

    forwards = natural.copy()
    for rank in range(rank_count):  # a rank ends at most a cap after it begins
        forwards[rank + 1] = min(forwards[rank + 1], forwards[rank] + cap)
    backwards = natural.copy()
    for rank in reversed(range(rank_count)):  # a rank begins at most a cap before it ends
        backwards[rank] = max(backwards[rank], backwards[rank + 1] - cap)

    # Work cannot be shed past an end of the line, so the ranks on each side of a cut must have room for all of it.
    ranks_before = np.arange(rank_count + 1)
    ranks_after = rank_count - ranks_before
    forwards = np.maximum(forwards, natural[-1] - cap * ranks_after)
    backwards = np.minimum(backwards, cap * ranks_before)
    return (forwards + backwards) // 2


def _as_jobs(points: Points, groups: Records, queries: Ints) -> tuple[RowsOfJobs, RowsOfJobs]:
    """The queries and the members of each job.

    groups: as they came from all ranks, so a list may have several. `queries` holds theirs, end to end.
    """
    order = order_by(groups["list_start"])
    starts = bounds(groups["query_count"])[order]
    groups = groups.take(order)
    ends = bounds(groups["query_count"])
    if (np.diff(order) < 0).any():  # else the copy is spared
        by_list = np.empty_like(queries)
        for some in chunks(len(groups), _GROUPS_AT_ONCE):
            by_list[ends[some.start] : ends[some.stop]] = queries[ranges(starts[some], groups["query_count"][some])]
        queries = by_list

    first_group = np.flatnonzero(run_starts(groups["list_start"]))  # of each list
    of_lists = RowsOfJobs(queries, np.diff(ends[np.append(first_group, len(groups))]))
    return jobs_of_lists(points, of_lists, groups["list_start"][first_group], groups["list_size"][first_group])


def jobs_of_lists(points: Points, queries: RowsOfJobs, starts: Ints, sizes: Ints) -> tuple[RowsOfJobs, RowsOfJobs]:
    """From the `queries` of some IVF lists, *jobs* of one list and a bounded number of those: queries, and members."""
    # A job cannot be cut later, so its ghost rows and their neighbour lists must stay well within a batch: a
    # quarter for the queries' rows, after 1 KiB for each one's list. The members are at most MAX_LIST_SIZE.
    most_queries = min(max(points.machine.budget.batch_bytes // (4 * points.row_bytes + 1024), 1), _MOST_QUERIES)
    job_count = -(-queries.sizes // most_queries)
    earlier_jobs = ranges(np.zeros_like(job_count), job_count)  # for the same list, all of which are full
    job_sizes = np.minimum(queries.sizes.repeat(job_count) - most_queries * earlier_jobs, most_queries)
    sizes = sizes.repeat(job_count)
    members = ranges(starts.repeat(job_count), sizes).astype(narrowest_index(points.length))
    return RowsOfJobs(queries.ids, job_sizes), RowsOfJobs(members, sizes)


def job_batches(
    points: Points, queries: RowsOfJobs, members: RowsOfJobs, more_bytes: int
) -> Iterator[tuple[slice, Ghosts, list[LocalIndices]]]:
    """`ghost_batches`, in step by the work of a probe."""
    return ghost_batches(points, [queries, members], more_bytes, work=_work(queries.sizes, members.sizes))


def _run_jobs(points: Points, queries: RowsOfJobs, members: RowsOfJobs, outside: NeighbourLists, margin: float) -> None:
    """Compare each job's queries with its members, and push each to the other's neighbour list."""
    list_bytes = 2 * outside.row_bytes  # a ghost row's neighbour list, here and on its way back
    for jobs, ghosts, (query_indices, member_indices) in job_batches(points, queries, members, list_bytes):
        with ghosts.rows() as store, outside.with_ghosts(ghosts) as lists:
            query_side = Members(Selection(store, query_indices), *queries.cut(jobs), lists)
            member_side = Members(Selection(store, member_indices), *members.cut(jobs), lists)
            sift(query_side, member_side, outside.packing.mask, margin)
