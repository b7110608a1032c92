"""Points that the ranks hold already, as arrays: agreeing on their shape, and sharing them out evenly."""

import zlib

import numpy as np

from mpimst.arrays import Array, bounds, chunks, records
from mpimst.base.errors import InputError
from mpimst.base.options import Options
from mpimst.mpc.batches import batch_count
from mpimst.mpc.machine import Machine
from mpimst.readers.objects import BLOCK, Rows, cast_exactly, require_measurable
from mpimst.readers.shards import Shards
from mpimst.readers.source import held_as


def survey_arrays(machine: Machine, rows: Rows, options: Options) -> Shards:
    """Each rank's rows are one shard. One round."""
    chosen_columns = rows.columns if rows.is_choice else ()
    own = records(
        rows=[len(rows)],
        d=rows.shape[1],
        type=np.bytes_(held_as(rows.dtype)),
        columns=zlib.crc32(ascii(chosen_columns).encode()),
    )
    with machine.budget.suspended():  # however small the budget, a refusal must know the size of the input
        of_rank = machine.allgather(own)

    ranks_with_rows = np.flatnonzero(of_rank["rows"])
    if not len(ranks_with_rows):
        raise InputError("the points have no rows")
    first = ranks_with_rows[0]
    d = int(of_rank["d"][first])
    for rank in ranks_with_rows:
        if of_rank["d"][rank] != d:
            raise InputError(f"rank {rank} has {of_rank['d'][rank]} columns, but rank {first} has {d}")
        if of_rank["columns"][rank] != of_rank["columns"][first]:
            raise InputError(f"the coordinates of rank {rank} come from other columns than those of rank {first}")
    dtype = np.result_type(*(code.decode() for code in set(of_rank["type"][ranks_with_rows])))
    return Shards([], options, of_rank, bounds(of_rank["rows"]), d, dtype, 0, "an array")


def share_rows(machine: Machine, rows: Rows, shards: Shards) -> Array:
    """A copy of this rank's even share of all ranks' rows, checked to be finite. A round for each batch.

    Batch b holds the input rows whose number is b modulo the count of batches. Consecutive rows would all go to one
    rank, whereas these go to all ranks alike.
    """
    first_passed = int(shards.starts[machine.rank])  # the input row that is this rank's `rows[0]`
    for part in chunks(len(rows), BLOCK // shards.d):
        require_measurable(rows[part], first_passed + part.start, shards.options.metric)

    share_starts = shards.n * np.arange(machine.ranks + 1) // machine.ranks
    share_sizes = np.diff(share_starts)
    row_bytes = shards.d * shards.dtype.itemsize
    machine.reserve(int(share_sizes.max()) * row_bytes)
    share = np.empty((share_sizes[machine.rank], shards.d), shards.dtype)

    batches = batch_count(machine, int(shards.pieces["rows"].max()), row_bytes)
    for batch in range(batches):
        local_rows = np.arange((batch - first_passed) % batches, len(rows), batches)
        outgoing = np.empty((len(local_rows), shards.d), shards.dtype)
        for part in chunks(len(local_rows), BLOCK // shards.d):
            strided = slice(int(local_rows[part.start]), int(local_rows[part.stop - 1]) + 1, batches)
            outgoing[part] = cast_exactly(rows[strided], shards.dtype, "the points")
        send_counts = np.diff(np.searchsorted(first_passed + local_rows, share_starts))
        arrived = machine.exchange(outgoing, send_counts).rows
        first_in_share = (batch - share_starts[machine.rank]) % batches
        share[first_in_share::batches] = arrived
        del outgoing, arrived  # before the next batch's are made
    return share
