"""Knowing a `--metric cosine` job that an earlier release began.

A job knows its input by a checksum of the points. Those releases kept a unit row for each, and the checksum was of
these, bit for bit. Their checkpoints serve as they are: weights are measured from the input's own values, and a row
that they took for a duplicate stays joined to its first.
"""

import numpy as np

from mpimst.arrays import Array
from mpimst.arrays.store import RowStore
from mpimst.geometry.distances import largest_in_rows, widen
from mpimst.geometry.survey import fingerprints_of
from mpimst.mpc.machine import Machine
from mpimst.store.result import checksum

_VALUES_AT_ONCE = 2**16  # in a temporary array


def earlier_checksums(machine: Machine, rows: RowStore) -> list[str]:
    """The two that the input `rows` may have had: the unit rows were float32 as a rule, and else float64."""
    fingerprints = np.empty((2, len(rows), 2), np.int64)
    for part, block in rows.blocks(_VALUES_AT_ONCE // rows.shape[1] + 1):
        units = _unit_rows(block)
        with np.errstate(under="ignore"):
            fingerprints[0, part] = fingerprints_of(units.astype(np.float32))
        fingerprints[1, part] = fingerprints_of(units)
    return [checksum(machine, of_type) for of_type in fingerprints]


def _unit_rows(rows: Array) -> Array:
    """As they were made then. Stored checksums depend on every step here."""
    wide = widen(rows).astype(np.float64)
    with np.errstate(under="ignore"):
        if rows.itemsize == 8:  # scaled by a power of two, so that the squares stay in range
            exponents = np.frexp(largest_in_rows(wide))[1]
            wide = np.ldexp(wide, -exponents[:, None])
        wide /= np.sqrt(np.vecdot(wide, wide))[:, None]
    return wide
