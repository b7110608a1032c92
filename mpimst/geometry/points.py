"""The distributed points: their extent, their duplicates and the true lengths of edges between them.

A point's position is its index in `Points`, over all ranks. That is its input row, until placement reorders the points.
"""

import copy
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Array, Bools, Floats, Ints, chunks, records
from mpimst.arrays.hashing import fingerprint, scramble
from mpimst.arrays.indices import InputRows, LocalIndices, Positions, as_input_rows, as_local_indices, as_positions
from mpimst.base.options import Options
from mpimst.geometry.cosine import chords, unit_rows
from mpimst.geometry.distances import lengths, widen
from mpimst.mpc.batches import RowsOfJobs, ghost_batches
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.partitions import Partitions, merges
from mpimst.mpc.sort import Sorting, least_in_group
from mpimst.mpc.table import Table

FEW_DIMENSIONS = 5  # up to which a k-d tree is quicker than products, and finds the exact tree
_VALUES_AT_ONCE = 2**16  # in a temporary array. `aligned_blocks` makes the last bits of some products depend on it
# If no coordinate of the unit rows varies by this much, float32 would keep fewer than 14 bits of their differences.
_NARROW_CONE = 2.0**-10
_SHORT_ROW_BYTES = 32  # up to which it is quicker to fetch the rows of an edge than to send the edge to them
_EDGES_IN_A_JOB = 64  # the least that `ghost_batches` puts in a batch


class Points(Distributed):
    """All points, as a distributed (n, d) array. The rows keep their stored type, to save memory.

    diameter: no distance between two points exceeds it.
    largest: no coordinate's magnitude exceeds it.

    Under the cosine metric the rows are unit rows and all work is Euclidean, but for `costs` and `edge_lengths`.
    """

    # Each of these is spread over the ranks as the points are, if it is there.
    originals: Distributed | None = None  # under the cosine metric, the rows whose directions these are
    input_rows: Distributed | None = None  # each point's input row, once the points have been put in another order
    cores: Distributed | None = None  # each point's core distance, under mutual reachability

    def __init__(self, machine: Machine, rows: Array) -> None:
        """Takes `rows` over, and may translate or narrow them in place. Five to seven rounds."""
        self.d = rows.shape[1]
        rows = _narrowed(machine, rows)
        low, high = _column_ranges(machine, rows)
        extents = _extents(low.values, high.values)
        magnitudes = np.abs(np.append(low.values, high.values).astype(np.float64))
        if rows.dtype.kind in "iu" and rows.itemsize == 8:
            # Timestamps and the like are too large for float64, but their differences seldom are.
            rows = rows.view(np.uint64)
            rows -= low.get(np.arange(self.d), 0).view(np.uint64)
            magnitudes = extents
        elif rows.dtype == np.uint16:
            # The kernels would take these for float16. Flipping the top bit and reading them as int16 subtracts 2^15.
            rows ^= 0x8000
            rows = rows.view(np.int16)
            magnitudes = np.array([2**15])
        of_ranks = machine.each([float(extents.max(initial=0)), float(magnitudes.max(initial=0))])
        widest, largest = of_ranks.max(axis=0)
        self.diameter = float(widest) * math.sqrt(self.d)
        self.largest = float(largest)
        super().__init__(machine, rows)

    def positions(self) -> Positions:
        """The positions of this rank's own points, which are consecutive."""
        return as_positions(self.start + np.arange(len(self.local)))

    def local_indices_of(self, positions: Positions) -> LocalIndices:
        """Where in `local` the points at these positions are. All of them must be this rank's own."""
        return as_local_indices(positions - self.start)

    def positions_of(self, local_indices: LocalIndices) -> Positions:
        """The inverse of `local_indices_of`. It does not hold for ghost rows."""
        return as_positions(self.start + local_indices)

    def input_rows_at(self, positions: Positions) -> InputRows:
        """The input rows of the points at any positions. Two rounds, or none if the points are in input order."""
        if self.input_rows is None:
            return as_input_rows(positions)
        return as_input_rows(self.input_rows.take(positions))

    @property
    def is_cosine(self) -> bool:
        return self.originals is not None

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
        plain.originals = None
        return plain


def points_of(machine: Machine, rows: Array, options: Options) -> Points:
    """The points of this rank's input `rows`, for the metric of the `options`.

    Unit rows are float32, unless the tree must be exact or the directions are too much alike for that.
    """
    if options.metric != "cosine":
        return Points(machine, rows)
    is_exact = options.method == "exact" or rows.shape[1] <= FEW_DIMENSIONS
    points = Points(machine, unit_rows(rows, np.float64 if is_exact else np.float32))
    if not is_exact and points.diameter < _NARROW_CONE * math.sqrt(points.d):
        del points  # before the wider copy is made
        points = Points(machine, unit_rows(rows, np.float64))
    points.originals = Distributed(machine, rows)
    return points


def _narrowed(machine: Machine, rows: Array) -> Array:
    """Wide rows as float32, in place, if that holds all ranks' values exactly. One round, or none.

    So the same values give the same tree, whatever type stored them.
    """
    if rows.itemsize < 4 or rows.dtype == np.float32:
        return rows
    all_chunks = list(chunks(len(rows), _VALUES_AT_ONCE // rows.shape[1]))
    with np.errstate(all="ignore"):
        fits = all((rows[chunk].astype(np.float32).astype(rows.dtype) == rows[chunk]).all() for chunk in all_chunks)
    if machine.any(not fits):
        return rows
    # The narrow rows take the front of the same memory. A chunk overwrites only what has been read already.
    narrow = rows.reshape(-1).view(np.float32)[: rows.size].reshape(rows.shape)
    for chunk in all_chunks:
        narrow[chunk] = rows[chunk].astype(np.float32)
    return narrow


def _column_ranges(machine: Machine, rows: Array) -> tuple[Table, Table]:
    """The least and the greatest value of each column over all ranks, as tables of which a rank holds some columns."""
    dtype = np.float64 if rows.dtype.kind == "f" else rows.dtype
    low = rows[:1].astype(dtype).ravel()  # empty on a rank without rows
    high = rows[:1].astype(dtype).ravel()
    for chunk in chunks(len(rows), _VALUES_AT_ONCE // rows.shape[1]):
        values = widen(rows[chunk])
        np.minimum(low, values.min(axis=0), out=low)
        np.maximum(high, values.max(axis=0), out=high)
    columns = np.arange(len(low))
    return Table(machine, columns, low, np.minimum), Table(machine, columns, high, np.maximum)


def _extents(low: Array, high: Array) -> Array:
    """`high - low`, without overflow."""
    if low.dtype.kind == "f":
        return high - low
    return high.astype(np.uint64) - low.astype(np.uint64)  # wraps round to the right value, even across all of int64


def aligned_blocks(
    points: Points, columns: int = 1, wanted: Bools | None = None
) -> Iterator[tuple[slice, slice, Floats]]:
    """This rank's rows in float64 blocks, for a matrix product with so many `columns`.

    Yields (local_rows, in_block, block), such that `block[in_block]` is `points.local[local_rows]`. A block is left
    out if none of its rows is `wanted`, which is by local index.

    How BLAS rounds a row depends on the block's shape and on where the row stands in it. So all blocks have one shape,
    and begin at positions that are multiples of their size. A row's product is then the same on any number of ranks.
    """
    length = len(points.local)
    size = max(_VALUES_AT_ONCE // max(points.d, columns), 1)
    for start in range(-(points.start % size), length, size):  # the first block may begin on an earlier rank
        local_rows = slice(max(start, 0), min(start + size, length))
        in_block = slice(local_rows.start - start, local_rows.stop - start)
        is_empty = local_rows.start >= local_rows.stop
        if is_empty or (wanted is not None and not wanted[local_rows].any()):
            continue
        block = np.empty((size, points.d))
        block[in_block] = widen(points.local[local_rows])
        # In place of other ranks' rows, any row of ordinary size will do.
        block[: in_block.start] = block[in_block.start]
        block[in_block.stop :] = block[in_block.start]
        yield local_rows, in_block, block


# Duplicates.


class Duplicates(NamedTuple):
    """Which points are equal. Of equal points, the one with the least position stands for all."""

    first: Positions  # by local index: the first point that equals this one, which may be itself
    distinct: Positions  # those of this rank's points that are their own first
    equal_rows: Partitions  # the classes of equal points, as level 0

    @classmethod
    def of(cls, points: Points, first: Positions) -> "Duplicates":
        """One round."""
        positions = points.positions()
        is_repeat = first != positions
        distinct = positions[~is_repeat]
        return cls(first, distinct, Partitions(points.machine, merges(positions[is_repeat], 0, first[is_repeat])))


def first_equal_rows(machine: Machine, points: Points) -> Positions:
    """By local index, the first point that equals each. Rows are compared by their fingerprints. Two rounds."""
    return as_positions(least_in_group(machine, points.positions(), row_fingerprints(points)))


def row_fingerprints(points: Points) -> Ints:
    """(local rows, 2): 128 bits for each, which equal rows share."""
    fingerprints = np.empty((len(points.local), 2), np.int64)
    for chunk in chunks(len(points.local), _VALUES_AT_ONCE // points.d):
        rows = points.local[chunk]
        if rows.dtype.kind == "f":
            # -0.0 equals 0.0, but its bytes differ. It is the sign bit alone, which is the least integer of its size.
            rows = rows.view(f"i{rows.itemsize}")
            minus_zero = np.iinfo(rows.dtype).min
            if rows.min() == minus_zero:
                rows = np.where(rows == minus_zero, 0, rows)
        fingerprints[chunk] = fingerprint(rows)
    return fingerprints


# The lengths of edges.


def edge_lengths(machine: Machine, points: Points, ends: Positions) -> Floats:
    """The true length of each edge, to float64's precision. `ends` is (edges, 2), and may name any rank's points.

    Under the cosine metric it is the chord, from the original rows.

    Four rounds, and two for each batch of ghost rows. Memory: linear in the edges, and one batch.
    """
    table = points.originals or points
    if machine.ranks == 1 or table.row_bytes <= _SHORT_ROW_BYTES:
        return _fetch_and_measure(points, ends)

    # Sorted by one end, its anchor, an edge lands on or near the rank of that end. The other end is mostly there too,
    # so few rows move. A sort keeps the shares even where one point has very many edges. A hash picks the anchor.
    is_flipped = scramble(ends[:, 0] + ends[:, 1]) >= 2**63
    edges = records(
        anchor=np.where(is_flipped, ends[:, 1], ends[:, 0]), other=np.where(is_flipped, ends[:, 0], ends[:, 1])
    )
    sorting = Sorting(machine, edges, "anchor")
    del edges, is_flipped
    sorted_ends = as_positions(sorting.rows.view(np.int64).reshape(-1, 2))
    return sorting.reverse(_fetch_and_measure(points, sorted_ends))


def _fetch_and_measure(points: Points, ends: Positions) -> Floats:
    """`edge_lengths`, on the rank that has the edges."""
    measure = chords if points.is_cosine else lengths
    found = np.empty(len(ends))
    job_bounds = np.append(np.arange(0, len(ends), _EDGES_IN_A_JOB), len(ends))
    rows_of_jobs = RowsOfJobs(ends.ravel(), 2 * np.diff(job_bounds))
    for jobs, ghosts, _ in ghost_batches(points.originals or points, [rows_of_jobs]):
        with ghosts.rows() as store:
            found[job_bounds[jobs.start] : job_bounds[jobs.stop]] = measure(store, ghosts.places)
    return found


def reachability(points: Points, ends: Positions, lengths: Floats) -> Floats:
    """The mutual reachability of each edge: its length, raised to the core distances of its two `ends`.

    Two rounds. If the points have no core distances, it is the length and takes none.
    """
    if points.cores is None:
        return lengths
    cores = points.cores.take(ends.ravel())
    return np.maximum(lengths, np.maximum(cores[::2], cores[1::2]))
