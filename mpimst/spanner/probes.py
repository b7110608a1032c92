"""Each point visits the cells with the best prospects, and is compared with their residents."""

import math
from functools import partial

import numpy as np

from mpimst.arrays import Ints, Records, Selection, bounds, order_by, ranges, records, run_starts
from mpimst.geometry.points import Points
from mpimst.geometry.quantized import Members, compare
from mpimst.mpc.batches import RowsOfJobs, ghost_batches
from mpimst.mpc.distributed import reshared
from mpimst.mpc.machine import Machine
from mpimst.mpc.scatter import Scatter, unpermute
from mpimst.spanner.autotune import Pilot
from mpimst.spanner.beam_search import Visits, nearest_cells, node_packing
from mpimst.spanner.neighbour_lists import NeighbourLists
from mpimst.spanner.placement import Cells
from mpimst.store.checkpoint import State
from mpimst.store.stage_checkpoint import StageCheckpoint

ROOM_FOR_A_POINT = 120  # bytes of each point's share of the budget that its rank's visits may take, beside a batch
STRIPES = 2**12  # a point's is its position modulo this
_BYTES_FOR_A_VISIT = 56
_MOST_WORK = 3 * 2**27  # visits times dimensions in a rank's batch, which is about a second
_MOST_LOAD = 1.03  # times the mean; work that is moved takes its rows along
_WORK_OF_A_VISIT = 100  # in pairs, beside those that it compares


def visit_cells(
    machine: Machine,
    points: Points,
    cells: Cells,
    pilot: Pilot,
    outside: NeighbourLists,
    checkpoint: StageCheckpoint,
) -> None:
    """Offer each point and the residents of the cells that it visits to each other. 11 rounds for each batch.

    A batch takes the points of some of the STRIPES, so that its visits are spread like all of them, and so that any
    ranks can go on after it.
    """
    mask, count, done = node_packing(points).mask, pilot.visits, 0
    if state := checkpoint.open():
        outside.absorb(
            NeighbourLists.of(reshared(machine, state.arrays.pop("keys"), len(outside.keys)), outside.packing)
        )
        done = state.values["done"]
    batches = count_batches(
        int(np.diff(cells.home.bounds).max()), points.share, points.d, count, machine.budget.batch_bytes
    )
    stripe = (cells.home.ids() % STRIPES).astype(np.int16)
    for first in range(done, STRIPES, step := -(-STRIPES // batches)):
        machine.ledger.advance(f"visiting up to {count} cells", first, STRIPES)
        with machine.unstoppable():  # it is short, and is then saved
            places = np.flatnonzero((stripe >= first) & (stripe < first + step))
            keys = nearest_cells(cells.levels, points.local, places, count + 1, pilot.beam, mask)
            pilot.prospects.strike(keys, places, mask)
            visits = Visits(keys, mask, cells.spans.length)
            del keys
            sides = _sent_out(machine, points, cells, visits, points.start + places)
            del visits
            _meet(points, *sides, outside)
            del sides
        checkpoint.mark(partial(State, {"keys": outside.keys}, {"done": first + step}))


def count_batches(visitors: int, share: int, d: int, visits: int, batch: int) -> int:
    """For a rank with so many `visitors` among its `share` of the points.

    Each batch codes the residents anew, so with fewer visits than that the work would grow as the square of the share.
    """
    fitting, brief = (batch + ROOM_FOR_A_POINT * share) // _BYTES_FOR_A_VISIT, max(_MOST_WORK // d, 3 * share)
    return -(-visitors * (visits + 1) // min(fitting, brief))


def _sent_out(
    machine: Machine, points: Points, cells: Cells, visits: Visits, ids: Ints
) -> tuple[RowsOfJobs, RowsOfJobs]:
    """The visitors and the residents of this rank's jobs."""
    order = order_by(visits.nodes)
    start, size = cells.spans.take(visits.nodes[order]).T
    order, start, size = order[size > 0], start[size > 0], size[size > 0]
    [(members, counts)] = visits.of(order)
    hosts = _hosts(machine, cells, start, counts * (size + _WORK_OF_A_VISIT))
    runs = records(start=start, size=size, count=counts)
    runs = machine.exchange(runs, np.bincount(hosts, minlength=machine.ranks)).rows
    members = machine.exchange(ids, np.bincount(hosts, counts, machine.ranks).astype(np.int64), members).rows
    return _as_jobs(runs, members, max(machine.budget.batch_bytes // (4 * points.row_bytes + 1024), 1))


def _hosts(machine: Machine, cells: Cells, starts: Ints, work: Ints) -> Ints:
    """For this rank's visits to each cell, the rank that does them. Three rounds.

    All visits, in the order of their cells, are cut into nearly equal work. So a cell is mostly searched where it
    lies, and a popular one on several ranks.
    """
    route = Scatter(machine, records(start=starts, work=work), cells.home.owner(starts))
    order = order_by(route.rows["start"])
    ends = bounds(route.rows["work"][order])
    totals = machine.each(ends[-1])
    middles = totals[: machine.rank].sum() + (ends[:-1] + ends[1:]) // 2
    return route.reverse(unpermute(np.searchsorted(_cuts(totals)[1:-1], middles, side="right"), order))


def _cuts(loads: Ints) -> Ints:
    """Where each rank's work begins: as near to its own cells' `loads` as leaves none more than _MOST_LOAD."""
    own, steps = bounds(loads), np.arange(len(loads) + 1) * math.ceil(_MOST_LOAD * loads.mean())
    pushed_on = np.maximum(np.minimum.accumulate(own - steps), own[-1] - steps[-1])
    pushed_back = np.minimum(np.maximum.accumulate((own - steps)[::-1])[::-1], 0)
    return steps + (pushed_on + pushed_back) // 2


def _as_jobs(runs: Records, visitors: Ints, most: int) -> tuple[RowsOfJobs, RowsOfJobs]:
    """Bring together each cell's `runs` of visitors from all ranks, and cut them into jobs of at most so many."""
    order = order_by(runs["start"])
    if (np.diff(order) < 0).any():
        visitors = visitors[ranges(bounds(runs["count"])[order], runs["count"][order])]
    runs = runs.take(order)
    firsts = np.flatnonzero(run_starts(runs["start"]))
    counts = np.diff(bounds(runs["count"])[np.append(firsts, len(runs))])
    jobs = -(-counts // most)
    runs, sizes = runs.take(firsts.repeat(jobs)), np.minimum(counts.repeat(jobs) - most * ranges(0 * jobs, jobs), most)
    return RowsOfJobs(visitors, sizes), RowsOfJobs(ranges(runs["start"], runs["size"]), runs["size"])


def _meet(points: Points, visitors: RowsOfJobs, residents: RowsOfJobs, outside: NeighbourLists) -> None:
    for jobs, ghosts, places in ghost_batches(points, [visitors, residents], 2 * outside.row_bytes):
        with ghosts.rows() as store, outside.lent(ghosts) as lists:
            sides = zip(places, (visitors.cut(jobs), residents.cut(jobs)), strict=True)
            asking, hosts = (Members(Selection(store, some), *groups, lists) for some, groups in sides)
            compare(asking, hosts, outside.packing.mask)
