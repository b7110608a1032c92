"""Look-ups and reductions on a distributed array, a batch at a time, so that only their results grow with a share.

The ids may be of any integer type.
"""

import numpy as np

from mpimst.arrays import Array, records, row_bytes, sorted_unique
from mpimst.base.units import KIB
from mpimst.mpc.batches import batches
from mpimst.mpc.distributed import Distributed

_BYTES_FOR_AN_ID = 48  # in a batch: its copies, its place among the distinct ids, and its request
_TINY_BYTES = 16 * KIB  # to send every rank this much costs less than two more rounds


def take(table: Distributed, ids: Array) -> Array:
    """`table.take`. One round, and two for each batch; or just one, if the table is tiny."""
    if table.length * table.row_bytes <= _TINY_BYTES:
        table = table.replicated()
    rows = np.empty((*ids.shape, *table.local.shape[1:]), table.local.dtype)
    cost = row_bytes(ids) // ids.itemsize * (_BYTES_FOR_AN_ID + 2 * table.row_bytes)
    for batch in batches(table.machine, len(ids), cost):
        rows[batch] = table.take(ids[batch].astype(np.int64, copy=False))
    return rows


def reduce_at(table: Distributed, ids: Array, values: Array, reduce: np.ufunc) -> None:
    """`reduce.at(table, ids, values)` in place, for add, minimum or maximum. One round, and one for each batch.

    A batch is combined before it is sent, so a hot id costs its owner one record for each rank.
    """
    machine = table.machine
    for batch in batches(machine, len(ids), _BYTES_FOR_AN_ID + 3 * table.row_bytes):
        given = values[batch].astype(table.local.dtype, copy=False)  # `at` is slow if it has to convert
        if machine.ranks == 1:
            reduce.at(table.local, ids[batch], given)
            continue
        distinct, places = sorted_unique(ids[batch].astype(np.int64, copy=False))
        combined = np.zeros(len(distinct), given.dtype)
        if reduce is not np.add:
            combined[places] = given  # any of its values will do to start from
        reduce.at(combined, places, given)
        del places, given
        counts = np.diff(np.searchsorted(distinct, table.bounds))
        arrived = machine.exchange(records(id=distinct, value=combined), counts).rows
        reduce.at(table.local, arrived["id"] - table.start, arrived["value"].copy())
        del distinct, combined, arrived
