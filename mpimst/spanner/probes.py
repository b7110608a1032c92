"""The IVF search: each point is a query, and is compared with the members of the IVF lists that it probes.

A comparison serves both sides: the member is pushed to the query's neighbour list, and the query to the member's.
For each batch of queries:

1. Each rank finds its queries' nearest IVF lists, prunes those, and groups the queries by list.
2. The ranks decide who does each group. That is mostly the rank that holds the list, but work moves off a rank that
   would have over 3% more than the mean (`_choose_ranks`).
3. The positions of the queries go to that rank. It fetches the rows that it lacks as ghost rows, once for all the
   probes that use them, compares them, and sends what the ghost rows found back to their owners.

Rounds: 11 for each batch, as a rule. Memory: a batch, and ROOM_FOR_A_POINT for each local point. A neighbour list does
not depend on the order of its pushes, so neither the batches nor the choice of ranks affect the result.
"""

import math
from functools import partial

import numpy as np

from mpimst.arrays import Ints, Records, Selection, bounds, order_by, ranges, records, run_starts
from mpimst.arrays.indices import Positions, as_local_indices, as_positions
from mpimst.geometry.points import Points
from mpimst.geometry.quantized import Members, compare
from mpimst.mpc.batches import RowsOfJobs, ghost_batches
from mpimst.mpc.distributed import reshared
from mpimst.mpc.machine import Machine
from mpimst.mpc.scatter import Scatter, unpermute
from mpimst.spanner.autotune import SearchPlan
from mpimst.spanner.beam_search import QueriesByNode, nearest_lists, node_packing
from mpimst.spanner.neighbour_lists import NeighbourLists
from mpimst.spanner.placement import IvfIndex
from mpimst.store.checkpoint import State
from mpimst.store.stage_checkpoint import StageCheckpoint

ROOM_FOR_A_POINT = 120  # bytes of the budget, for each local point, that the probes may take beside a batch
RESIDUES = 2**12  # a batch is the points whose position, modulo this, is in some range. Checkpoints count these
_BYTES_FOR_A_PROBE = 56  # measured: its key, and its query's index on the way to a job
_MOST_WORK = 3 * 2**27  # probes times dimensions in a rank's batch: about a second, so that a signal is soon obeyed
_MAX_LOAD = 1.03  # times the mean. An exact balance would move more work, and moved work needs more ghost rows
_PROBE_OVERHEAD = 100  # what a probe costs beside its comparisons, counted in comparisons


def probe_lists(
    machine: Machine,
    points: Points,
    ivf: IvfIndex,
    plan: SearchPlan,
    outside: NeighbourLists,
    checkpoint: StageCheckpoint,
) -> None:
    """Fill `outside` with each local point's nearest among the points that it meets, as a query or as a member.

    "Outside" is outside the point's assigned list, whose members `list_trees.py` has compared already. Duplicates are
    no queries. They lie after all other points, so the members are the first of a rank's local points.

    A batch takes its queries from all positions, by their residue. So its probes are spread over the ranks as all
    probes are, and a job that resumes from the `checkpoint` can do so on any number of ranks.
    """
    residues_done = 0
    state = checkpoint.open()
    if state:
        saved = reshared(machine, state.arrays.pop("keys"), len(outside.keys))
        outside.merge(NeighbourLists.of(saved, outside.packing))
        del saved
        residues_done = state.values["done"]

    mask = node_packing(points).mask  # a candidate is a distance and a node of the k-means tree, whose leaves are lists
    # Every rank must take the same steps. `points.share` is the even share, and so is the same on all.
    most_queries = int(np.diff(ivf.assigned.bounds).max())  # on any rank
    batch_count = count_batches(most_queries, points.share, points.d, plan.max_probes, machine.budget.batch_bytes)
    step = -(-RESIDUES // batch_count)  # with thousands of batches, this rounding makes one larger than was counted
    residue = (ivf.members() % RESIDUES).astype(np.int16)
    for first in range(residues_done, RESIDUES, step):
        machine.ledger.advance(f"probing up to {plan.max_probes} IVF lists", first, RESIDUES)
        with machine.unstoppable():  # a batch is short, and is then saved
            queries = as_local_indices(np.flatnonzero((residue >= first) & (residue < first + step)))
            # One more than the probes, since the assigned list is mostly among the nearest, and is pruned.
            candidates = nearest_lists(ivf.depths, points.local, queries, plan.max_probes + 1, plan.beam_width, mask)
            plan.pruning.prune(candidates, queries, mask)
            by_list = QueriesByNode(candidates, mask, ivf.spans.length)
            del candidates
            job_queries, job_members = _distribute(machine, points, ivf, by_list, points.positions_of(queries))
            del by_list
            _run_jobs(points, job_queries, job_members, outside)
            del job_queries, job_members
        checkpoint.mark(partial(State, {"keys": outside.keys}, {"done": first + step}))


def count_batches(queries: int, share: int, d: int, probes: int, batch_bytes: int) -> int:
    """The batches of a rank that has so many `queries` among its `share` of the points, each with so many `probes`.

    This is not `mpc.batches`' count: the probes have more room than a batch, and are bounded in time as well.
    """
    probes_that_fit = (batch_bytes + ROOM_FOR_A_POINT * share) // _BYTES_FOR_A_PROBE
    # Each batch quantizes all the members anew. With under a few probes for each, time would grow as share^2.
    # So on a large share a batch takes longer than _MOST_WORK says, and a signal waits for it.
    probes_in_time = max(_MOST_WORK // d, 3 * share)
    return -(-queries * (probes + 1) // min(probes_that_fit, probes_in_time))


def _distribute(
    machine: Machine, points: Points, ivf: IvfIndex, by_list: QueriesByNode, positions: Positions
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

    # The ranks rise with the lists, so the groups and their queries are already in the order that `exchange` needs.
    ranks = _choose_ranks(machine, ivf, as_positions(list_start), query_count * (list_size + _PROBE_OVERHEAD))
    groups = records(list_start=list_start, list_size=list_size, query_count=query_count)
    groups = machine.exchange(groups, np.bincount(ranks, minlength=machine.ranks)).rows
    queries_to_rank = np.bincount(ranks, weights=query_count, minlength=machine.ranks).astype(np.int64)
    arrived = machine.exchange(positions, queries_to_rank, picks=queries).rows

    # A job cannot be cut later, so its ghost rows and their neighbour lists must stay well within a batch: a
    # quarter for the queries' rows, after 1 KiB for each one's list. The members are at most MAX_LIST_SIZE.
    max_queries = max(machine.budget.batch_bytes // (4 * points.row_bytes + 1024), 1)
    return _as_jobs(groups, as_positions(arrived), max_queries)


def _choose_ranks(machine: Machine, ivf: IvfIndex, list_start: Positions, work: Ints) -> Ints:
    """The load balancer: the rank that will do each of this rank's groups, given its `work`. Three rounds.

    Picture the groups of all ranks laid end to end in the order of their IVF lists, each as long as its work. That line
    is cut into one stretch for each rank, and a group goes to the stretch that holds its middle. A popular list has a
    group from many ranks, and so may be shared by several.

    No rank sees the whole line. Each lays out the groups for the lists that begin on it.
    """
    scatter = Scatter(machine, records(list_start=list_start, work=work), ivf.assigned.owner(list_start))
    order = order_by(scatter.rows["list_start"])
    ends = bounds(scatter.rows["work"][order])
    loads = machine.each(ends[-1])
    middles = loads[: machine.rank].sum() + (ends[:-1] + ends[1:]) // 2
    ranks = np.searchsorted(balanced_cuts(loads)[1:-1], middles, side="right")
    return scatter.reverse(unpermute(ranks, order))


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


def _as_jobs(groups: Records, queries: Positions, max_queries: int) -> tuple[RowsOfJobs, RowsOfJobs]:
    """The queries and the members of each *job*, which is one IVF list and at most `max_queries` of its queries.

    groups: as they came from all ranks, so a list may have several. `queries` holds theirs, end to end.
    """
    order = order_by(groups["list_start"])
    if (np.diff(order) < 0).any():  # else the copy is spared
        queries = queries[ranges(bounds(groups["query_count"])[order], groups["query_count"][order])]
    groups = groups.take(order)

    first_group = np.flatnonzero(run_starts(groups["list_start"]))  # of each list, as are the next two
    query_count = np.diff(bounds(groups["query_count"])[np.append(first_group, len(groups))])
    job_count = -(-query_count // max_queries)

    jobs = groups.take(first_group.repeat(job_count))
    earlier_jobs = ranges(np.zeros_like(job_count), job_count)  # for the same list, all of which are full
    job_sizes = np.minimum(query_count.repeat(job_count) - max_queries * earlier_jobs, max_queries)
    return RowsOfJobs(queries, job_sizes), RowsOfJobs(ranges(jobs["list_start"], jobs["list_size"]), jobs["list_size"])


def _run_jobs(points: Points, queries: RowsOfJobs, members: RowsOfJobs, outside: NeighbourLists) -> None:
    """Compare each job's queries with its members, and push each to the other's neighbour list."""
    list_bytes = 2 * outside.row_bytes  # a ghost row's neighbour list, here and on its way back
    for jobs, ghosts, (query_indices, member_indices) in ghost_batches(points, [queries, members], list_bytes):
        with ghosts.rows() as store, outside.with_ghosts(ghosts) as lists:
            query_side = Members(Selection(store, query_indices), *queries.cut(jobs), lists)
            member_side = Members(Selection(store, member_indices), *members.cut(jobs), lists)
            compare(query_side, member_side, outside.packing.mask)
