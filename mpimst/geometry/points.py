"""The distributed points: their extent, their duplicates and the true lengths of edges between them."""

import math
from collections.abc import Iterator

import numpy as np

from mpimst.arrays import Array, Floats, Ints, chunks
from mpimst.geometry.distances import lengths, widen
from mpimst.hashing import fingerprint
from mpimst.mpc.machine import Machine
from mpimst.mpc.nesting import Nesting, merges
from mpimst.mpc.sort import least_in_group
from mpimst.mpc.spread import Loan, Spread
from mpimst.mpc.table import Table
from mpimst.mpc.waves import waves

_CHUNK = 2**16  # numbers in a temporary array


class Points(Spread):
    """The rows in their stored type. `diameter` is at least the distance between any two of them."""

    def __init__(self, machine: Machine, rows: Array) -> None:
        """Takes `rows` over, and may translate or narrow them in place. Five to seven rounds."""
        self.d = rows.shape[1]
        rows = _narrowed(machine, rows)
        low, high = _column_range(machine, rows)
        if rows.dtype.kind in "iu" and rows.itemsize == 8:
            # Timestamps and the like are too large for float64, but their differences seldom are.
            rows = rows.view(np.uint64)
            rows -= low.get(np.arange(self.d), 0).view(np.uint64)
        elif rows.dtype == np.uint16:  # which the kernels would take for float16
            rows ^= 0x8000
            rows = rows.view(np.int16)
        extent = high.values - low.values if low.values.dtype.kind == "f" else _as_unsigned(high) - _as_unsigned(low)
        self.diameter = float(machine.each(float(extent.max(initial=0))).max()) * math.sqrt(self.d)
        super().__init__(machine, rows)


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
    low, high = rows[:1].astype(dtype).ravel(), rows[:1].astype(dtype).ravel()
    for part in chunks(len(rows), _CHUNK // rows.shape[1]):
        values = widen(rows[part])
        np.minimum(low, values.min(axis=0), out=low)
        np.maximum(high, values.max(axis=0), out=high)
    columns = np.arange(len(low))
    return Table(machine, columns, low, np.minimum), Table(machine, columns, high, np.maximum)


def _as_unsigned(table: Table) -> Array:
    """Differences of these wrap round to the right value, even across the whole range of int64."""
    return table.values.astype(np.uint64)


def aligned_blocks(points: Points, columns: int = 1) -> Iterator[tuple[slice, slice, Floats]]:
    """This rank's rows in float64 blocks for a product of so many `columns`: which rows, where in the block, and it.

    A row's place in its block follows from its id, so the product rounds it the same way on any rank.
    """
    length, size = len(points.local), max(_CHUNK // max(points.d, columns), 1)
    for start in range(-(points.start % size), length, size):
        part = slice(max(start, 0), min(start + size, length))
        inside = slice(part.start - start, part.stop - start)
        if part.start < part.stop:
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
            rows = rows * (rows != np.iinfo(rows.dtype).min)
        fingerprints[part] = fingerprint(rows)
    return fingerprints


def collapse_duplicates(machine: Machine, points: Points) -> tuple[Ints, Nesting]:
    """This rank's ids of rows that repeat no earlier row; and the partition into equal rows, as level 0."""
    ids = points.ids()
    first = least_in_group(machine, ids, row_fingerprints(points))
    repeats = first != ids
    return ids[~repeats], Nesting(machine, merges(ids[repeats], 0, first[repeats]))


def edge_lengths(machine: Machine, points: Points, ends: Ints) -> Floats:
    """The true distance between each pair of ids. Two rounds for each wave of rows."""
    result = np.empty(len(ends))
    for wave in waves(machine, np.full(len(ends), 2 * points.loan_bytes() + 128), "measuring edges"):
        loan = Loan(points, ends[wave].ravel())
        with loan.rows() as store:
            result[wave] = lengths(store, loan.places)
    return result
