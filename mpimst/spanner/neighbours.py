"""Ways to improve each point's list of its nearest neighbours. Each pair that is compared is offered to both lists."""

from collections.abc import Iterator

import numpy as np

from mpimst.arrays import Array, Floats, Ints, bounds, order_by, records, select
from mpimst.geometry.distances import lengths
from mpimst.geometry.points import Points
from mpimst.geometry.sieve import Sieve
from mpimst.kernels.shortlists import NONE, offer, offer_pairs, strangers
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index
from mpimst.mpc.sort import sort
from mpimst.mpc.spread import Loan, Spread
from mpimst.mpc.table import Table
from mpimst.mpc.waves import Groups, jobs_in_waves, waves
from mpimst.spanner.pivots import CELL_SIZE
from mpimst.spanner.search import Targets, in_blocks, sweeps
from mpimst.spanner.shortlist import Shortlist

HUB_DEGREE = 16  # points that have it as one of their two nearest: eight times the average
_PAIRS_AT_ONCE = 2**13


def meet_at_home(machine: Machine, cells: Groups, neighbours: Shortlist) -> Iterator[tuple[Ints, Floats]]:
    """Compare the residents of each cell. Yields the ends and lengths of each cell's tree."""
    for _, jobs, loan in jobs_in_waves(machine, [cells], "trees of cells", neighbours.row_bytes):
        with neighbours.lent(loan) as lists:
            for ((ids, rows),) in jobs:
                own = lists.take(rows.places, axis=0)
                ends, length = Sieve(rows).tree(ids, own, neighbours.packing.mask)
                lists[rows.places] = own
                yield ids[ends], length


def meet_on_visits(
    machine: Machine, points: Points, ids: Ints, cells: Ints, hosts: Targets, neighbours: Shortlist
) -> None:
    """Compare each of this rank's points `ids` with the residents of the cells in its row of `cells`; -1 is none."""
    for visits in sweeps(machine, points, ids, cells):
        sides = in_blocks(machine, points, visits, hosts)[1]
        del visits
        for _, jobs, loan in jobs_in_waves(machine, sides, "visiting cells", neighbours.row_bytes):
            with neighbours.lent(loan) as lists:
                for (guest_ids, guests), (host_ids, host_rows) in jobs:
                    theirs, ours = lists.take(guests.places, axis=0), lists.take(host_rows.places, axis=0)
                    Sieve(host_rows).offer(guests, guest_ids, theirs, host_ids, ours, neighbours.packing.mask)
                    lists[guests.places] = theirs
                    offer(lists, host_rows.places, ours, neighbours.packing.mask)  # a hub is also its own guest


def meet_hubs(machine: Machine, points: Points, ids: Ints, neighbours: Shortlist) -> None:
    """Let every point visit one more cell, made of the points that far more than their share have as a neighbour.

    In high dimension a few points are near to nearly all others, and the home of such a hub gets too few visitors.
    """
    chosen = neighbours.packing.ids(neighbours.keys[:, :2])
    chosen = chosen[chosen >= 0]
    degree = Table(machine, chosen, np.ones(len(chosen), np.int32), np.add)
    hubs = select(records(point=degree.keys, minus_degree=-degree.values), degree.values >= HUB_DEGREE)
    del chosen, degree
    hubs = sort(machine, hubs, "minus_degree", "point")["point"]
    members = Spread(machine, hubs[index(machine, len(hubs)) < CELL_SIZE])
    if members.length:
        span = Table(machine, np.zeros(1, np.int64), records(start=[0], size=members.length))
        hosts = Targets(span, points, neighbours.packing, members)
        meet_on_visits(machine, points, ids, np.zeros((len(ids), 1), np.int64), hosts, neighbours)


def meet_through_neighbours(machine: Machine, points: Points, cells: Array, neighbours: Shortlist) -> None:
    """Compare the neighbours of each point with each other, but for the pairs that have met in `cells`.

    `cells` has each local row's home, and then the cells that it has visited. Few pairs are left, and they are the
    likeliest ones: this is a step of nearest-neighbour descent (Dong, Charikar and Li, 2011).
    """
    circles, mask = _circles(machine, points, neighbours), neighbours.packing.mask
    order = order_by(cells[:, 0])  # so that the circles of a wave overlap
    sizes = np.count_nonzero(circles != NONE, axis=1)[order]
    costs = sizes * (points.loan_bytes(2 * (neighbours.row_bytes + cells[0:1].nbytes)) + 48)
    pairs, count = np.empty(2 * _PAIRS_AT_ONCE + circles.shape[1] ** 2, np.int64), np.zeros(1, np.int64)
    for wave in waves(machine, costs, "neighbours of neighbours"):
        members = circles.take(order[wave], axis=0)
        loan = Loan(points, members[members != NONE] & mask)
        del members
        ends, visited = bounds(sizes[wave]), np.concatenate([cells, loan.of(cells)])
        ids, group = np.concatenate([points.ids(), loan.ids]), 0
        with loan.rows() as store, neighbours.lent(loan) as lists:
            while group + 1 < len(ends):
                group = strangers(loan.places, ends, visited, group, pairs, count)
                offer_pairs(lists, ids, pairs, lengths(store, pairs[: count[0]]), mask)
        del loan, visited, ids, lists


def _circles(machine: Machine, points: Points, neighbours: Shortlist) -> Ints:
    """The keys of each point's neighbours, and of as many again of the nearest that have it as a neighbour."""
    width, packing = neighbours.keys.shape[1], neighbours.packing
    circles = Shortlist(len(points.local), 2 * width, packing)
    circles.keys[:, :width] = neighbours.keys
    for wave in waves(machine, np.full(len(points.local), width * 96), "neighbours of neighbours"):
        keys = neighbours.keys[wave]
        known = keys != NONE
        circles.send(points, keys[known] & packing.mask, (keys & ~packing.mask | points.ids()[wave, None])[known])
    return circles.keys
