"""Ways to improve each point's list of its nearest neighbours. Each pair that is compared is offered to both lists."""

from collections.abc import Iterator

import numpy as np

from mpimst.arrays import Array, Ints, Records, bounds, order_by, records, row_bytes, select
from mpimst.geometry.distances import lengths
from mpimst.geometry.lists_loops import NONE, offer_pairs, strangers
from mpimst.geometry.points import Points
from mpimst.geometry.quantized import Lists, QuantizedRows
from mpimst.host.compiler.vectors import WIDTH
from mpimst.mpc.distributed import Distributed, Loan
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index
from mpimst.mpc.sort import sort
from mpimst.mpc.table import Table
from mpimst.mpc.waves import Groups, jobs_in_waves, waves
from mpimst.spanner.lists import NeighbourLists, edges_of
from mpimst.spanner.pivots import CELL_SIZE
from mpimst.spanner.search import Targets, in_blocks, sweeps

HUB_DEGREE = CELL_SIZE // 2  # points that have it as their nearest, where the average is one
_PAIRS_AT_ONCE = 2**13
_KNOWN = 12  # of a circle, at most; the rest is for those that have its point as a neighbour


def meet_at_home(machine: Machine, cells: Groups, neighbours: NeighbourLists) -> Iterator[Records]:
    """Compare the residents of each cell. Yields each cell's tree."""
    for _, jobs, loan in jobs_in_waves(machine, [cells], "trees of cells", neighbours.row_bytes):
        with neighbours.lent(loan) as lists:
            for ((ids, rows),) in jobs:
                ends, length = QuantizedRows(rows).tree(Lists(lists, rows.places, ids), neighbours.packing.mask)
                yield edges_of(ids[ends[:, 0]], ids[ends[:, 1]], length)


def meet_on_visits(
    machine: Machine, points: Points, ids: Ints, cells: Ints, hosts: Targets, neighbours: NeighbourLists
) -> None:
    """Compare each of this rank's points `ids` with the residents of the cells in its row of `cells`; -1 is none."""
    for visits in sweeps(machine, points, ids, cells):
        groups = in_blocks(machine, points, visits, hosts)[1]
        del visits
        for _, jobs, loan in jobs_in_waves(machine, groups, "visiting cells", neighbours.row_bytes):
            with neighbours.lent(loan) as lists:
                for (visitor_ids, visitors), (host_ids, host_rows) in jobs:
                    sides = Lists(lists, visitors.places, visitor_ids), Lists(lists, host_rows.places, host_ids)
                    QuantizedRows(host_rows).offer(visitors, *sides, neighbours.packing.mask)


def meet_hubs(machine: Machine, points: Points, ids: Ints, inside: NeighbourLists, neighbours: NeighbourLists) -> None:
    """Let every point visit one more cell, made of the points that far more than their share have as a neighbour.

    In high dimension a few points are near to nearly all others, and the home of such a hub gets too few visitors.
    """
    chosen = neighbours.packing.ids(np.minimum(inside.keys[:, 0], neighbours.keys[:, 0]))
    chosen = chosen[chosen >= 0]
    degree = Table(machine, chosen, np.ones(len(chosen), np.int32), np.add)
    hubs = select(records(point=degree.keys, minus_degree=-degree.values), degree.values >= HUB_DEGREE)
    del chosen, degree
    hubs = sort(machine, hubs, "minus_degree", "point")["point"]
    members = Distributed(machine, hubs[index(machine, len(hubs)) < CELL_SIZE])
    if members.length:
        span = Table(machine, np.zeros(1, np.int64), records(start=[0], size=members.length))
        hosts = Targets(span, points, neighbours.packing, members)
        meet_on_visits(machine, points, ids, np.zeros((len(ids), 1), np.int64), hosts, neighbours)


def meet_through_neighbours(
    machine: Machine, points: Points, cells: Array, inside: NeighbourLists, neighbours: NeighbourLists
) -> None:
    """Compare the neighbours of each point with each other, but for the pairs that have met in `cells`.

    `cells` has each local row's home, and then the cells that it has visited. Few pairs are left, and they are the
    likeliest ones: this is a step of nearest-neighbour descent (Dong, Charikar and Li, 2011).
    """
    circles, mask = _circles(machine, points, inside, neighbours), neighbours.packing.mask
    order = order_by(cells[:, 0].astype(np.int64))  # so that the circles of a wave overlap
    sizes = np.count_nonzero(circles != NONE, axis=1)[order]
    costs = sizes * (points.loan_bytes(2 * (neighbours.row_bytes + row_bytes(cells))) + 48)
    pairs, count = np.empty(2 * _PAIRS_AT_ONCE, np.int64), np.zeros(1, np.int64)
    work = np.zeros((2, WIDTH), np.float32)
    for wave in waves(machine, costs, "neighbours of neighbours"):
        members = circles.take(order[wave], axis=0)
        loan = Loan(points, members[members != NONE] & mask)
        del members
        ends, visited = bounds(sizes[wave]), np.concatenate([cells, loan.of(cells)])
        ids, group = np.concatenate([points.ids(), loan.ids]), 0
        with loan.rows() as store, neighbours.lent(loan) as lists:
            while group + 1 < len(ends):
                group = strangers(loan.places, ends, visited, group, work, pairs, count)
                offer_pairs(lists, ids, pairs, lengths(store, pairs[: count[0]], roughly=True), mask)
        del loan, visited, ids, lists


def _circles(machine: Machine, points: Points, inside: NeighbourLists, outside: NeighbourLists) -> Ints:
    """The keys of each point's neighbours, and of the nearest of the others that have it as one."""
    known = np.sort(np.hstack([inside.keys[:, :_KNOWN], outside.keys[:, :_KNOWN]]), axis=1)[:, :_KNOWN]
    circles = NeighbourLists(len(known), WIDTH, inside.packing)
    circles.keys[:, : known.shape[1]] = known
    for wave in waves(machine, np.full(len(known), known.shape[1] * 96), "neighbours of neighbours"):
        circles.answer(points, wave, known[wave])
    return circles.keys
