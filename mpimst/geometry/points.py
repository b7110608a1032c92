"""The distributed points, and the ways to read their rows.

A point's position is its index in `Points`, over all ranks. That is its input row, until placement reorders the points.
Placement also drops the rows of the duplicates. Those keep a position, after all the others, but only in the tree and
the tours: wherever a row is needed, the first point that equals a duplicate stands for it.
"""

import copy
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Array, Bools, Floats, Ints, Resident, Selection, chunks, records
from mpimst.arrays.indices import InputRows, LocalIndices, Positions, as_input_rows, as_local_indices, as_positions
from mpimst.arrays.store import Filling, MemoryStore, RowStore
from mpimst.base.options import Options
from mpimst.geometry.distances import gather, widen, working_type
from mpimst.geometry.survey import survey
from mpimst.mpc.distributed import Distributed, DistributedStore
from mpimst.mpc.machine import Machine
from mpimst.mpc.partitions import Partitions, merges
from mpimst.mpc.scatter import Scatter
from mpimst.mpc.sort import least_in_group

FEW_DIMENSIONS = 5  # up to which a k-d tree is quicker than products, and finds the exact tree
_VALUES_AT_ONCE = 2**16  # in a temporary array. `aligned_blocks` makes the last bits of some products depend on it
# If no coordinate of the unit rows varies by this much, float32 would keep fewer than 14 bits of their differences.
_NARROW_CONE = 2.0**-10


class Numbering(NamedTuple):
    """How the positions of placed points go with the input's rows."""

    input_rows: Distributed  # by position, those of the duplicates included
    first_of_duplicate: Distributed  # by a duplicate's position, that of the first point that equals it
    point_of_row: Array  # for each input row that this rank read, the position of the first point that equals it


class Points(DistributedStore):
    """The points, as a distributed (length, d) table. The `store` keeps the rows in their input's type, to save room.

    total: the input's rows, which are more than `length` once duplicates have been dropped.
    diameter: no distance between two points exceeds it.
    largest: no coordinate's magnitude exceeds it.
    fingerprints: (local rows, 2), which equal points share. Placement frees them.

    Under the cosine metric a point is its row's direction. Every way to read it, but for the `store` itself, gives a
    unit row, and all work is Euclidean but for `costs` and `edge_lengths`.
    """

    numbering: Numbering | None = None  # once the points have been placed
    cores: Distributed | None = None  # each point's core distance, under mutual reachability

    def __init__(
        self, machine: Machine, rows: Array | RowStore | Filling, unit_type: type[np.floating] | None = None
    ) -> None:
        """Takes `rows` over, and may change them in place. `unit_type` asks for the cosine. Five to seven rounds."""
        store, self.diameter, self.largest, self.fingerprints = survey(machine, rows, unit_type)
        super().__init__(machine, store)
        self.d = store.shape[1]
        self.total = self.length
        self.unit_type = unit_type
        self.is_cosine = unit_type is not None

    def forget_fingerprints(self) -> None:
        self.fingerprints = self.fingerprints[:0].copy()

    # Naming points.

    def positions(self) -> Positions:
        """The positions of this rank's own points, which are consecutive."""
        return as_positions(self.ids())

    def local_indices_of(self, positions: Positions) -> LocalIndices:
        """Where in the `store` the points at these positions are. All of them must be this rank's own."""
        return as_local_indices(positions - self.start)

    def positions_of(self, local_indices: LocalIndices) -> Positions:
        """The inverse of `local_indices_of`. It does not hold for ghost rows."""
        return as_positions(self.start + local_indices)

    def input_rows_at(self, positions: Positions) -> InputRows:
        """The input rows of the points at any positions. Two rounds, or none if the points are in input order."""
        if self.numbering is None:
            return as_input_rows(positions)
        return as_input_rows(self.numbering.input_rows.take(positions).astype(np.int64, copy=False))

    def first_equal(self, positions: Positions) -> Positions:
        """With each duplicate that has no row replaced by the point that stands for it. Two rounds, or none."""
        if self.numbering is None or self.total == self.length:
            return positions
        is_duplicate = positions >= self.length
        first = positions.copy()
        first[is_duplicate] = self.numbering.first_of_duplicate.take(positions[is_duplicate])
        return first

    def multiplicities(self) -> Distributed:
        """By position, how many of the input's rows the point stands for. One round, or none."""
        counts = np.ones(len(self), np.int64)
        if self.numbering is not None and self.total > self.length:
            firsts, copies = np.unique_counts(self.numbering.first_of_duplicate.local)
            arrived = Scatter(self.machine, records(first=firsts, copies=copies), self.owner(firsts)).rows
            np.add.at(counts, arrived["first"] - self.start, arrived["copies"])
        return self.alike(counts)

    # Reading rows.

    @property
    def dtype(self) -> np.dtype[np.generic]:
        """Of the rows that `take` and `local_rows` give."""
        return np.dtype(self.unit_type or self.store.dtype)

    @property
    def working_type(self) -> type[np.floating]:
        """Of the copies of rows that kernels work on."""
        return working_type(self.resident(self.store.empty(), self.store.empty()))

    @property
    def taken_bytes(self) -> int:
        """For one row that `take` or `local_rows` gives, at the most."""
        return max(self.row_bytes, self.d * self.dtype.itemsize)

    def resident(self, local: Array, ghosts: Array) -> Resident:
        return Resident(local, ghosts, self.unit_type)

    def take(self, ids: Ints) -> Array:
        """The rows at some positions, from any rank. Two rounds."""
        rows = super().take(ids)
        return gather(Selection.of(rows, self.unit_type)) if self.unit_type else rows

    def local_rows(self, indices: Ints | slice) -> Array:
        """Some of this rank's own rows, which the caller must not change. Local."""
        if self.unit_type is None:
            return self.store.read(indices) if isinstance(indices, slice) else self.store.take(indices)
        if isinstance(indices, slice):
            return gather(Selection.of(self.store.read(indices), self.unit_type))
        return gather(self.selection(as_local_indices(indices)))

    def selection(self, indices: LocalIndices) -> Selection:
        """Some of this rank's own rows, for a kernel. They are not copied if the store holds them. Local."""
        store = self.store
        if len(indices) and store.held.start <= indices.min() and indices.max() < store.held.stop:
            return Selection(self.resident(store.held_rows, store.empty()), indices - store.held.start)
        return Selection.of(store.take(indices), self.unit_type)

    def blocks(self) -> Iterator[tuple[slice, Selection]]:
        """One pass over this rank's rows, for a kernel: each block's range, and its rows. Local."""
        size = len(self) if isinstance(self.store, MemoryStore) else self.machine.budget.batch_bytes // self.row_bytes
        for part in chunks(len(self), size):
            yield part, Selection.of(self.store.read(part), self.unit_type)

    # The same rows, under another metric or in another order.

    def costs(self, lengths: Floats) -> Floats:
        """Euclidean lengths as the metric's weights. Between unit rows, 1 - cos is half the squared distance."""
        return lengths * lengths / 2 if self.is_cosine else lengths

    def with_cores(self, cores: Distributed) -> "Points":
        """The same points under mutual reachability. The rows are shared."""
        weighted = copy.copy(self)
        weighted.cores = cores
        return weighted

    def as_euclidean(self) -> "Points":
        """Under the cosine metric, the unit rows as points in their own right. The rows are shared."""
        plain = copy.copy(self)
        plain.is_cosine = False
        return plain

    def with_rows(self, store: RowStore, bounds: Ints) -> "Points":
        """Some of these points in a new order, which have no `numbering` yet. Local."""
        other = copy.copy(self)
        DistributedStore.__init__(other, self.machine, store, known_bounds=bounds)
        other.numbering = None
        return other


def points_of(machine: Machine, rows: Array | RowStore | Filling, options: Options) -> Points:
    """The points of this rank's input `rows`, for the metric of the `options`.

    Unit rows are float32, unless the tree must be exact or the directions are too much alike for that.
    """
    if options.metric != "cosine":
        return Points(machine, rows)
    is_exact = options.method == "exact" or rows.shape[1] <= FEW_DIMENSIONS
    points = Points(machine, rows, np.float64 if is_exact else np.float32)
    if not is_exact and points.diameter < _NARROW_CONE * math.sqrt(points.d):
        points = Points(machine, points.store, np.float64)
    return points


def aligned_blocks(
    points: Points, columns: int = 1, wanted: Bools | None = None
) -> Iterator[tuple[slice, slice, Floats]]:
    """This rank's rows in float64 blocks, for a matrix product with so many `columns`.

    Yields (local_rows, in_block, block), such that `block[in_block]` is `points.local_rows(local_rows)`. A block is
    left out if none of its rows is `wanted`, which is by local index.

    How BLAS rounds a row depends on the block's shape and on where the row stands in it. So all blocks have one shape,
    and begin at positions that are multiples of their size. A row's product is then the same on any number of ranks.
    """
    length = len(points)
    size = max(_VALUES_AT_ONCE // max(points.d, columns), 1)
    for start in range(-(points.start % size), length, size):  # the first block may begin on an earlier rank
        local_rows = slice(max(start, 0), min(start + size, length))
        in_block = slice(local_rows.start - start, local_rows.stop - start)
        is_empty = local_rows.start >= local_rows.stop
        if is_empty or (wanted is not None and not wanted[local_rows].any()):
            continue
        block = np.empty((size, points.d))
        block[in_block] = widen(points.local_rows(local_rows))
        # In place of other ranks' rows, any row of ordinary size will do.
        block[: in_block.start] = block[in_block.start]
        block[in_block.stop :] = block[in_block.start]
        yield local_rows, in_block, block


# Duplicates.


class Duplicates(NamedTuple):
    """Which points are equal. Of equal points, the one with the least position stands for all."""

    distinct: Positions  # those of this rank's points that repeat no other
    equal_rows: Partitions  # the classes of equal points, as level 0

    @classmethod
    def of(cls, machine: Machine, distinct: Positions, repeats: Positions, first: Positions) -> "Duplicates":
        """`first` is the point that stands for each of this rank's `repeats`. One round."""
        return cls(distinct, Partitions(machine, merges(repeats, 0, first)))


def first_equal_rows(machine: Machine, points: Points) -> Positions:
    """By local index, the first point that equals each. Rows are compared by their fingerprints. Two rounds."""
    return as_positions(least_in_group(machine, points.positions(), points.fingerprints))
