"""A first look at the rows: the type in which to keep them, their extent, and a fingerprint of each."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from mpimst.arrays import Array, Ints, Selection, chunks
from mpimst.arrays.hashing import fingerprint
from mpimst.arrays.store import Filling, MemoryStore, RowStore, filled
from mpimst.geometry.cosine import directions, in_lowest_terms
from mpimst.geometry.distances import gather, widen
from mpimst.mpc.machine import Machine
from mpimst.mpc.table import Table

_VALUES_AT_ONCE = 2**16  # in a temporary array
_KEPT_TYPES = (np.float16, np.float32, np.int8, np.uint8, np.int16)  # whatever their values are


class Survey(NamedTuple):
    store: RowStore  # in a type that kernels take
    diameter: float  # no distance between two points exceeds it
    largest: float  # no coordinate's magnitude exceeds it
    fingerprints: Ints  # (local rows, 2): 128 bits for each, which equal points share


def survey(machine: Machine, rows: Array | RowStore | Filling, unit_type: type[np.floating] | None) -> Survey:
    """Takes the `rows` over, and may translate or narrow them in place. With `unit_type`, it is of their directions.

    Three or four rounds. One pass over the rows, and a few more if their type is not one to keep.
    """
    if isinstance(rows, Filling) and rows.store.dtype in _KEPT_TYPES:
        store, blocks = rows
    else:
        store = _in_working_type(machine, filled(rows), unit_type)
        blocks = _blocks(machine, store)

    low, high, fingerprints = _one_pass(machine, store, blocks, unit_type)
    extents = _extents(low.values, high.values)
    magnitudes = np.abs(np.append(low.values, high.values).astype(np.float64))
    if store.dtype.kind in "iu" and store.dtype.itemsize == 8:
        # Timestamps and the like are too large for float64, but their differences seldom are.
        origin = low.get(np.arange(store.shape[1]), 0).view(np.uint64)
        store = _converted(machine, store, np.uint64, lambda rows: rows.view(np.uint64) - origin)
        fingerprints = _one_pass(machine, store, _blocks(machine, store), None)[2]
        magnitudes = extents
    elif store.dtype == np.uint16:
        # Flipping the top bit and reading them as int16 subtracts 2^15.
        store = _converted(machine, store, np.int16, lambda rows: (rows ^ 0x8000).view(np.int16))
        fingerprints = _one_pass(machine, store, _blocks(machine, store), None)[2]
        magnitudes = np.array([2**15])
    widest, largest = machine.each([float(extents.max(initial=0)), float(magnitudes.max(initial=0))]).max(axis=0)
    return Survey(store, float(widest) * math.sqrt(store.shape[1]), float(largest), fingerprints)


def fingerprints_of(rows: Array) -> Ints:
    """(len(rows), 2): 128 bits for each, which equal rows share."""
    if rows.dtype.kind == "f":
        # -0.0 equals 0.0, but its bytes differ. It is the sign bit alone, which is the least integer of its size.
        rows = rows.view(f"i{rows.itemsize}")
        minus_zero = np.iinfo(rows.dtype).min
        if rows.min() == minus_zero:
            rows = np.where(rows == minus_zero, 0, rows)
    return fingerprint(rows)


def _in_working_type(machine: Machine, store: RowStore, unit_type: type[np.floating] | None) -> RowStore:
    is_long = store.dtype.kind in "iu" and store.dtype.itemsize == 8
    if unit_type and is_long:
        store = _converted(machine, store, np.float64, in_lowest_terms)
    elif unit_type and store.dtype == np.uint16:  # kernels would take these for float16
        store = _converted(machine, store, np.float32, lambda rows: rows)
    return _narrowed(machine, store)


def _blocks(machine: Machine, store: RowStore) -> Iterator[tuple[slice, Array]]:
    for part, block in store.blocks():
        machine.ledger.advance("looking at the rows", part.start, len(store))
        yield part, block


def _one_pass(
    machine: Machine, store: RowStore, blocks: Iterator[tuple[slice, Array]], unit_type: type[np.floating] | None
) -> tuple[Table, Table, Ints]:
    """The least and the greatest value of each column, as tables of which a rank holds some; and the fingerprints."""
    dtype = np.float64 if unit_type or store.dtype.kind == "f" else store.dtype
    low = np.empty(0, dtype)  # they stay empty on a rank without rows
    high = np.empty(0, dtype)
    fingerprints = np.empty((len(store), 2), np.int64)
    for part, block in blocks:
        for chunk in chunks(len(block), _VALUES_AT_ONCE // store.shape[1]):
            rows = block[chunk]
            fingerprints[part][chunk] = fingerprints_of(directions(rows) if unit_type else rows)
            values = gather(Selection.of(rows, unit_type)) if unit_type else widen(rows)
            if not len(low):
                low = values[0].astype(dtype)
                high = low.copy()
            np.minimum(low, values.min(axis=0), out=low)
            np.maximum(high, values.max(axis=0), out=high)
    columns = np.arange(len(low))
    return Table(machine, columns, low, np.minimum), Table(machine, columns, high, np.maximum), fingerprints


def _narrowed(machine: Machine, store: RowStore) -> RowStore:
    """Wide rows as float32, if that holds all ranks' values exactly. One round, or none.

    So the same values give the same tree, whatever type stored them.
    """
    if store.dtype.itemsize < 4 or store.dtype == np.float32:
        return store
    with np.errstate(all="ignore"):
        fits = all((rows.astype(np.float32).astype(rows.dtype) == rows).all() for _, rows in store.blocks())
    if machine.any(not fits):
        return store
    return _converted(machine, store, np.float32, lambda rows: rows)


def _converted(machine: Machine, store: RowStore, dtype: DTypeLike, change: Callable[[Array], Array]) -> RowStore:
    """The rows after `change`, as `dtype`."""
    if isinstance(store, MemoryStore) and np.dtype(dtype).itemsize <= store.dtype.itemsize:
        # They take the front of the same memory. A block overwrites only what has been read already.
        values = store.held_rows.reshape(-1).view(dtype)
        new: RowStore = MemoryStore(values[: store.held_rows.size].reshape(store.shape))
    else:
        new = machine.new_store(store.shape, dtype)
    for part, rows in store.blocks(_VALUES_AT_ONCE // store.shape[1] + 1):
        new.write(part.start, change(rows).astype(dtype))
    return new


def _extents(low: Array, high: Array) -> Array:
    """`high - low`, without overflow."""
    if low.dtype.kind == "f":
        return high - low
    return high.astype(np.uint64) - low.astype(np.uint64)  # wraps round to the right value, even across all of int64
