"""A sweep of local search: divide the tour into parts, search all parts at once, and link them up again."""

import numpy as np

from mpimst.arrays import (
    Ints,
    Records,
    Selection,
    order_by,
    pieces,
    records,
    row_bytes,
    run_sizes,
    run_starts,
    select,
)
from mpimst.arrays.indices import Positions, as_positions
from mpimst.geometry.points import Points
from mpimst.mpc.ghosts import RowsOfJobs, ghost_batches
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index
from mpimst.mpc.scatter import Scatter, in_order
from mpimst.spanner.tuning import MAX_LIST_SIZE
from mpimst.tsp.fragments import as_fragments
from mpimst.tsp.patching import NO_PATCHES, patch_cycles
from mpimst.tsp.search import BYTES_PER_CITY, Effort, Searched, search_part

NO_PART = -1  # for a city that a sweep leaves as it is

# A part of so many cities always fits: the least budget has room for the rows of the spanner's largest IVF list.
ALWAYS_FITS = MAX_LIST_SIZE

# For each point of a rank's share: memory that the least budget holds for the Euler tour, and that a sweep leaves
# free for its part. tests/tsp/test_memory.py checks it against the measured peak.
SPARE_BYTES_PER_POINT = 100

# A tour of up to so many cities is searched whole. A split would cost it much, as the edges between parts stay.
_TINY_TOUR = 256

_BYTES_FOR_AN_OUTCOME = 40  # of a city: its record among the fragments, and its share of the patches


def _bytes_to_search(points: Points) -> int:
    """For each city of a part."""
    return points.d * max(points.dtype.itemsize, np.dtype(np.float32).itemsize) + BYTES_PER_CITY


class DistributedTour:
    """A tour of `n` cities, of which each rank holds an even share of consecutive tour indices.

    cities: by local city, its position as `point`, and whether it is `active`.
    candidates: by local index of `points`, the positions of its candidates, or -1.
    """

    def __init__(self, machine: Machine, points: Points, order: Positions, candidates: Ints) -> None:
        """`order` is this rank's piece of the tour, of any length, as positions. All cities start active."""
        self.machine = machine
        self.points = points
        self.candidates = candidates
        self.n = int(machine.each(len(order)).sum())
        self.cities = self.in_even_shares(records(point=order, active=True))

    def in_even_shares(self, cities: Records) -> Records:
        return in_order(self.machine, cities, index(self.machine, len(cities)), self.n)

    @property
    def order(self) -> Positions:
        return as_positions(self.cities["point"])

    def part_count(self, most_cities: int) -> int:
        """How many parts to make, so that each fits the budget and has at most `most_cities`.

        Every rank gets as many, unless they would be very small. So with two ranks or more no part is the whole
        tour, unless that is tiny.
        """
        points = self.points
        ranks = self.machine.ranks
        city_bytes = points.row_bytes + _bytes_to_search(points)
        room = self.machine.budget.batch_bytes + SPARE_BYTES_PER_POINT * points.share
        part_size = min(most_cities, max(room // city_bytes, ALWAYS_FITS))

        parts_per_rank = -(-self.n // (ranks * part_size))
        most_parts = max(-(-self.n // ALWAYS_FITS), 2 if self.n > _TINY_TOUR else 1)
        return min(ranks * parts_per_rank, most_parts)

    def sweep(self, part_of_city: Ints, effort: Effort) -> float:
        """Search every part, and keep the outcome if it is one cycle and shorter. Returns by how much, or 0.

        part_of_city: by local city, a number from 0, or NO_PART.

        Five rounds, three for each batch of parts, and those of `patch_cycles`.
        Memory: a few records for each local city, and the rows of one batch of parts.
        """
        machine = self.machine
        fragments, patches, local_gain = self._search_parts(part_of_city, effort)
        tour_index, patch_cost = patch_cycles(machine, fragments, patches, self.n)
        gain = float(machine.each(float(local_gain - patch_cost)).sum())
        if tour_index is None or gain <= 0:
            return 0.0
        cities = records(point=fragments["point"], active=fragments["active"])
        del fragments
        self.cities = in_order(machine, cities, tour_index, self.n)
        return gain

    def _search_parts(self, part_of_city: Ints, effort: Effort) -> Searched:
        """The outcome of all parts that fall to this rank, together with its own cities that are in no part."""
        machine = self.machine
        points = self.points
        tour_index = index(machine, len(part_of_city))
        cities = records(point=self.order, active=self.cities["active"], tour_index=tour_index, part=part_of_city)
        del tour_index
        is_in_part = part_of_city != NO_PART
        fragments = [as_fragments(select(cities, ~is_in_part), self.n)]
        patches = [NO_PATCHES]
        gain = 0.0
        cities_so_far = len(fragments[0])

        # The parts go to the ranks in rotation. Both steps are stable, so a part's cities stay in the tour's order.
        cities = Scatter(machine, select(cities, is_in_part), part_of_city[is_in_part] % machine.ranks).rows
        cities = cities.take(order_by(cities["part"]))
        part_sizes = run_sizes(run_starts(cities["part"]))
        parts = pieces(cities, part_sizes)

        # Each batch fetches the rows and the candidates of as many parts as the budget allows.
        beside = int(part_sizes.max(initial=0)) * _bytes_to_search(points) + _BYTES_FOR_AN_OUTCOME * len(cities)
        jobs = RowsOfJobs(cities["point"], part_sizes)
        for batch, ghosts, _ in ghost_batches(points, [jobs], row_bytes(self.candidates), beside=beside):
            candidate_store = ghosts.beside(self.candidates)
            with ghosts.rows() as row_store:
                for store_indices in pieces(ghosts.places, part_sizes[batch]):
                    machine.heed_signals()
                    rows = Selection(row_store, store_indices)
                    candidates = as_positions(candidate_store.take(store_indices).astype(np.int64))
                    searched = search_part(next(parts), rows, candidates, self.n, points.is_cosine, effort)
                    # From slots of the part to indices into all of this rank's fragments.
                    searched.patches["i"] += cities_so_far
                    searched.patches["j"] += cities_so_far
                    fragments.append(searched.fragments)
                    patches.append(searched.patches)
                    gain += searched.gain
                    cities_so_far += len(searched.fragments)
            del candidate_store
        return Searched(np.concatenate(fragments), np.concatenate(patches), gain)
