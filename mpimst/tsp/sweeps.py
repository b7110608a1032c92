"""A sweep: deal the tour into parts, improve all parts at once, and link them up again.

Memory: a few records for each local point, and the rows of one part.
"""

import numpy as np

from mpimst.arrays import (
    Ints,
    Records,
    RowStore,
    Selection,
    order_by,
    pieces,
    records,
    row_bytes,
    run_sizes,
    run_starts,
    select,
)
from mpimst.geometry.points import Points
from mpimst.mpc.machine import Machine
from mpimst.mpc.route import Route, in_order
from mpimst.mpc.scan import index
from mpimst.mpc.waves import Groups, loans
from mpimst.spanner.tuning import MAX_CELL_SIZE
from mpimst.tsp.fragments import NO_OFFERS, patch, unchanged
from mpimst.tsp.search import BYTES_FOR_A_STOP, Effort, improve

IDLE = -1  # the part of a stop that stays as it is
_TINY = 256  # stops of a tour that would lose by being split, since no part can move the edges between parts


class Tour:
    """`n` stops in even shares, and for each local row its candidate `partners`."""

    def __init__(self, machine: Machine, points: Points, order: Ints, partners: Ints) -> None:
        self.machine, self.points, self.partners = machine, points, partners
        self.n = int(machine.each(len(order)).sum())
        self.stops = self.in_even_shares(records(point=order, unsettled=True))

    def in_even_shares(self, stops: Records) -> Records:
        return in_order(self.machine, stops, index(self.machine, len(stops)), self.n)

    @property
    def order(self) -> Ints:
        return self.stops["point"]

    def count(self, size: int) -> int:
        """Of parts of at most `size` that fit the budget: as many for every rank, unless they would be tiny.

        The budget always has room for a cell's rows. With two ranks or more, no part is the whole, unless it is tiny.
        """
        points, ranks = self.points, self.machine.ranks
        each = points.row_bytes + points.d * max(points.local.itemsize, 4) + BYTES_FOR_A_STOP
        fitting = max((self.machine.budget.wave + 100 * points.share) // each, MAX_CELL_SIZE)
        even = ranks * -(-self.n // (ranks * min(size, fitting)))
        return min(even, max(-(-self.n // MAX_CELL_SIZE), 1 + (self.n > _TINY)))

    def sweep(self, parts: Ints, effort: Effort) -> float:
        """`parts` has each stop's. The outcome is kept if it is one cycle and shorter; returns by how much."""
        machine = self.machine
        stops, offers, gain = self._improve(parts, effort)
        ahead, cost = patch(machine, stops, offers, self.n)
        gain = float(machine.each(float(gain - cost)).sum())
        if ahead is None or gain <= 0:
            return 0.0
        stops = records(point=stops["point"], unsettled=stops["unsettled"])
        self.stops = in_order(machine, stops, -ahead % self.n, self.n)
        return gain

    def _improve(self, parts: Ints, effort: Effort) -> tuple[Records, Records, float]:
        machine, points, position = self.machine, self.points, index(self.machine, len(parts))
        dealt = records(point=self.order, unsettled=self.stops["unsettled"], position=position, part=parts)
        idle = parts == IDLE
        stops, offers, gain = [unchanged(select(dealt, idle), self.n)], [NO_OFFERS], 0.0
        dealt = Route(machine, select(dealt, ~idle), parts[~idle] % machine.ranks).rows
        dealt = dealt.take(order_by(dealt["part"]))
        sizes, done = run_sizes(run_starts(dealt["part"])), len(stops[0])
        groups, parts_left = [Groups(dealt["point"], sizes)], pieces(dealt, sizes)
        for jobs, loan, _ in loans(points, groups, row_bytes(self.partners)):
            lists = RowStore(self.partners, loan.of(self.partners))
            with loan.rows() as store:
                for places in pieces(loan.places, sizes[jobs]):
                    machine.heed_signals()
                    rows, partners = Selection(store, places), lists.take(places).astype(np.int64)
                    better = improve(next(parts_left), rows, partners, self.n, points.is_cosine, effort)
                    better.offers["i"] += done
                    better.offers["j"] += done
                    stops.append(better.stops)
                    offers.append(better.offers)
                    gain, done = gain + better.gain, done + len(better.stops)
            del lists
        return np.concatenate(stops), np.concatenate(offers), gain
