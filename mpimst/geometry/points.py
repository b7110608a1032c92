"""The distributed points: their extent, their duplicates and the true lengths of edges between them."""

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
_CHUNK = 2**16  # numbers in a temporary array
_NARROW_CONE = 2.0**-10
_SHORT_ROW = 32  # bytes, which are quicker to fetch than to go to
_EDGES_IN_A_JOB = 64


class Points(Distributed):
    """The rows in their stored type. No distance between two exceeds `diameter`, and no coordinate's size `largest`.

    For cosine weights they are unit rows, and all work is Euclidean, but for `costs` and the use of `originals`.
    """

    originals: Distributed | None = None  # the rows whose directions these are
    input_rows: Distributed | None = None  # the row of the input that each is, once they have been put in another order
    cores: Distributed | None = None  # each point's core distance, under mutual reachability

    def __init__(self, machine: Machine, rows: Array) -> None:
        """Takes `rows` over, and may translate or narrow them in place. Five to seven rounds."""
        self.d = rows.shape[1]
        rows = _narrowed(machine, rows)
        low, high = _column_range(machine, rows)
        extent = high.values - low.values if low.values.dtype.kind == "f" else _as_unsigned(high) - _as_unsigned(low)
        sizes = np.abs(np.append(low.values, high.values).astype(np.float64))
        if rows.dtype.kind in "iu" and rows.itemsize == 8:
            # Timestamps and the like are too large for float64, but their differences seldom are.
            rows = rows.view(np.uint64)
            rows -= low.get(np.arange(self.d), 0).view(np.uint64)
            sizes = extent
        elif rows.dtype == np.uint16:  # which the kernels would take for float16
            rows ^= 0x8000
            rows = rows.view(np.int16)
            sizes = np.array([2**15])
        widest, largest = machine.each([float(extent.max(initial=0)), float(sizes.max(initial=0))]).max(axis=0)
        self.diameter = float(widest) * math.sqrt(self.d)
        self.largest = float(largest)
        super().__init__(machine, rows)

    @property
    def is_cosine(self) -> bool:
        return self.originals is not None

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

    def with_cores(self, cores: Distributed) -> "Points":
        weighted = copy.copy(self)
        weighted.cores = cores
        return weighted

    def as_euclidean(self) -> "Points":
        """For cosine weights, the unit rows as points in their own right."""
        plain = copy.copy(self)
        plain.originals = None
        return plain

    def costs(self, lengths: Floats) -> Floats:
        """Lengths as the metric's weights."""
        return lengths * lengths / 2 if self.is_cosine else lengths


def points_of(machine: Machine, rows: Array, options: Options) -> Points:
    """Unit rows are float32, unless the tree must be exact or the directions are too much alike for that."""
    if options.metric != "cosine":
        return Points(machine, rows)
    is_exact = options.method == "exact" or rows.shape[1] <= FEW_DIMENSIONS
    points = None if is_exact else Points(machine, unit_rows(rows, np.float32))
    if points is None or points.diameter < _NARROW_CONE * math.sqrt(points.d):
        del points
        points = Points(machine, unit_rows(rows, np.float64))
    points.originals = Distributed(machine, rows)
    return points


def _narrowed(machine: Machine, rows: Array) -> Array:
    """As float32 if that holds them, so that the same values give the same tree whatever type stored them."""
    if rows.itemsize < 4 or rows.dtype == np.float32:
        return rows
    parts = list(chunks(len(rows), _CHUNK // rows.shape[1]))
    with np.errstate(all="ignore"):
        exact = all((rows[part].astype(np.float32).astype(rows.dtype) == rows[part]).all() for part in parts)
    if machine.any(not exact):
        return rows
    singles = rows.reshape(-1).view(np.float32)[: rows.size].reshape(rows.shape)
    for part in parts:
        singles[part] = rows[part].astype(np.float32)
    return singles


def _column_range(machine: Machine, rows: Array) -> tuple[Table, Table]:
    dtype = np.float64 if rows.dtype.kind == "f" else rows.dtype
    low = rows[:1].astype(dtype).ravel()
    high = rows[:1].astype(dtype).ravel()
    for part in chunks(len(rows), _CHUNK // rows.shape[1]):
        values = widen(rows[part])
        np.minimum(low, values.min(axis=0), out=low)
        np.maximum(high, values.max(axis=0), out=high)
    columns = np.arange(len(low))
    return Table(machine, columns, low, np.minimum), Table(machine, columns, high, np.maximum)


def _as_unsigned(table: Table) -> Array:
    """Differences of these wrap round to the right value, even across the whole range of int64."""
    return table.values.astype(np.uint64)


def aligned_blocks(
    points: Points, columns: int = 1, wanted: Bools | None = None
) -> Iterator[tuple[slice, slice, Floats]]:
    """This rank's rows in float64 blocks for a product of so many `columns`: which rows, where in the block, and it.

    A row's place in its block follows from its id, so the product rounds it the same way on any rank. A block without
    a `wanted` row is left out.
    """
    length = len(points.local)
    size = max(_CHUNK // max(points.d, columns), 1)
    for start in range(-(points.start % size), length, size):
        part = slice(max(start, 0), min(start + size, length))
        inside = slice(part.start - start, part.stop - start)
        if part.start < part.stop and (wanted is None or wanted[part].any()):
            block = np.empty((size, points.d))
            block[inside] = widen(points.local[part])
            block[: inside.start] = block[inside.stop :] = block[inside.start]
            yield part, inside, block


def row_fingerprints(points: Points) -> Ints:
    """128 bits for each local row, which equal rows share."""
    fingerprints = np.empty((len(points.local), 2), np.int64)
    for part in chunks(len(points.local), _CHUNK // points.d):
        rows = points.local[part]
        if rows.dtype.kind == "f":  # -0.0 is the sign bit alone, and equals 0.0
            rows = rows.view(f"i{rows.itemsize}")
            minus_zero = np.iinfo(rows.dtype).min
            if rows.min() == minus_zero:
                rows = np.where(rows == minus_zero, 0, rows)
        fingerprints[part] = fingerprint(rows)
    return fingerprints


class Duplicates(NamedTuple):
    first: Positions  # for each local row, the first row that equals it
    distinct: Positions  # the ids of the local rows that repeat no earlier one
    equal_rows: Partitions  # as level 0

    @classmethod
    def of(cls, points: Points, first: Positions) -> "Duplicates":
        """One round."""
        ids = points.positions()
        repeats = first != ids
        return cls(first, ids[~repeats], Partitions(points.machine, merges(ids[repeats], 0, first[repeats])))


def first_equal_rows(machine: Machine, points: Points) -> Positions:
    """For each local row. Two rounds."""
    return as_positions(least_in_group(machine, points.positions(), row_fingerprints(points)))


def edge_lengths(machine: Machine, points: Points, ends: Positions) -> Floats:
    """The true distance between each pair of ids. Four rounds, and two for each batch of rows.

    A pair is measured near one of its ends, where the other mostly is too. Sorting keeps that even around a hub.
    """
    table = points.originals or points
    if machine.ranks == 1 or table.row_bytes <= _SHORT_ROW:
        return _lengths_here(points, ends)
    turned = scramble(ends[:, 0] + ends[:, 1]) >= 2**63
    pairs = records(host=np.where(turned, ends[:, 1], ends[:, 0]), other=np.where(turned, ends[:, 0], ends[:, 1]))
    sorting = Sorting(machine, pairs, "host")
    del pairs, turned
    return sorting.reverse(_lengths_here(points, sorting.rows.view(np.int64).reshape(-1, 2)))


def _lengths_here(points: Points, ends: Ints) -> Floats:
    found = np.empty(len(ends))
    starts = np.append(np.arange(0, len(ends), _EDGES_IN_A_JOB), len(ends))
    for jobs, ghosts, _ in ghost_batches(points.originals or points, [RowsOfJobs(ends.ravel(), 2 * np.diff(starts))]):
        with ghosts.rows() as store:
            measure = chords if points.is_cosine else lengths
            found[starts[jobs.start] : starts[jobs.stop]] = measure(store, ghosts.places)
    return found


def reachability(points: Points, ends: Positions, lengths: Floats) -> Floats:
    """The lengths of edges, raised to the core distances of their ends if there are such. Two rounds, or none."""
    if points.cores is None:
        return lengths
    cores = points.cores.take(ends.ravel())
    return np.maximum(lengths, np.maximum(cores[::2], cores[1::2]))
