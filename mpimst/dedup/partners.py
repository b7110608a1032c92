"""The answer as it grows: for each dropped row, the row that it duplicates. Every pair is measured before it counts."""

import math

import numpy as np

from mpimst.arrays import Bools, Ints
from mpimst.arrays.hashing import Rng
from mpimst.arrays.indices import Positions, as_positions
from mpimst.geometry.lengths import edge_lengths
from mpimst.geometry.points import Points
from mpimst.mpc.table import Table
from mpimst.spanner.neighbour_lists import KeyPacking
from mpimst.spanner.sample import count_queries, draw, true_neighbours

STAYS = -1  # as a row's partner
SAMPLE = 2048  # rows that check the answer by brute force
_ROUNDINGS = 4  # of a unit row's type, by which the chord between two may be off


class Partners:
    """By local index: `of_row`, which is each row's partner, and the `distances` to those, which are else NaN.

    first: for each row, the first that equals it. Only such rows are searched, and `add_repeats` adds the rest.
    limit: the greatest distance of a duplicate, as the metric's weight.
    """

    def __init__(self, points: Points, first: Positions, limit: float) -> None:
        self.points = points
        self.limit = limit
        self.of_row = np.full(len(points), STAYS)
        self.distances = np.full(len(points), np.nan)
        self.is_distinct = first == points.positions()
        self._first_of_repeats = first[~self.is_distinct]

    def radius(self, limit: float) -> float:
        """The Euclidean distance within which a search must look."""
        unit_type = self.points.unit_type
        if unit_type is None:
            return limit
        return math.sqrt(2 * min(limit, 2)) + _ROUNDINGS * float(np.finfo(unit_type).eps)

    @property
    def needs_a_search(self) -> bool:
        """At a distance of 0 the equal rows are all, but for multiples that float64 had to round."""
        return self.limit > 0 or (self.points.is_cosine and self.points.store.dtype == np.float64)

    @property
    def is_staying(self) -> Bools:
        return self.is_distinct & (self.of_row == STAYS)

    def staying(self) -> Positions:
        return self.points.positions()[self.is_staying]

    def propose(self, rows: Ints, partners: Ints) -> Bools:
        """Give these local rows those partners, where they are within the limit. The other rows stay. Returns which."""
        points = self.points
        distances = points.costs(edge_lengths(points.machine, points, as_positions(np.stack([rows, partners], axis=1))))
        is_within = distances <= self.limit
        self.of_row[rows - points.start] = np.where(is_within, partners, STAYS)
        self.distances[rows - points.start] = np.where(is_within, distances, np.nan)
        return is_within

    def add_repeats(self, partners_end: int) -> None:
        """A row that equals an earlier one shares that row's partner, or else has that row if it is before the end."""
        points = self.points
        first = self._first_of_repeats
        is_dropped = self.of_row != STAYS
        dropped = points.positions()[is_dropped]
        partners = Table(points.machine, dropped, self.of_row[is_dropped]).get(first, STAYS)
        distances = Table(points.machine, dropped, self.distances[is_dropped]).get(first, np.nan)
        takes_the_first = (partners == STAYS) & (first < partners_end)
        self.of_row[~self.is_distinct] = np.where(takes_the_first, first, partners)
        self.distances[~self.is_distinct] = np.where(takes_the_first, 0, distances)

    def share_within(self, is_asked: Bools, is_other: Bools, rng: Rng) -> float:
        """By brute force on a sample: the share of the rows that are asked which have another within the limit."""
        points = self.points
        if not points.machine.any(is_asked.any()):
            return 0.0
        count = count_queries(SAMPLE, points.length, points.d)
        samples = draw(points, is_asked.astype(np.int64), [count], rng)
        [keys] = true_neighbours(points, samples, [1], points.positions(), among=is_other)
        nearest = KeyPacking(points.total).ids(keys[:, 0])
        ends = np.stack([points.positions_of(samples[0]), nearest], axis=1)[nearest >= 0]
        is_within = points.costs(edge_lengths(points.machine, points, as_positions(ends))) <= self.limit
        return float(points.machine.each(np.count_nonzero(is_within)).sum() / count)
