"""Points that the ranks hold already, as arrays: agreeing on their shape, and sharing them out evenly."""

import zlib

import numpy as np

from mpimst.arrays import bounds, chunks, pieces, records
from mpimst.arrays.store import RowStore
from mpimst.base.errors import InputError
from mpimst.base.options import Options
from mpimst.mpc.batches import batch_count
from mpimst.mpc.machine import Machine
from mpimst.readers.objects import BLOCK, Rows, cast_exactly, require_measurable
from mpimst.readers.shards import Shards, held_type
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
    return Shards([], options, of_rank, bounds(of_rank["rows"]), d, held_type(dtype, options), 0, "an array")


def share_rows(machine: Machine, rows: Rows, shards: Shards) -> RowStore:
    """A copy of this rank's even share of all ranks' rows, checked to be finite. A round for each batch.

    Batch b is the b-th part of every rank's new share, so all ranks receive alike, and each writes a run of rows.
    """
    first_passed = int(shards.starts[machine.rank])  # the input row that is this rank's `rows[0]`
    for part in chunks(len(rows), BLOCK // shards.d):
        require_measurable(rows[part], first_passed + part.start, shards.options.metric)

    share_starts = shards.n * np.arange(machine.ranks + 1) // machine.ranks
    share_sizes = np.diff(share_starts)
    share = machine.new_store((int(share_sizes[machine.rank]), shards.d), shards.dtype)

    # A rank that was passed more than its share sends more, to several ranks at once.
    batches = batch_count(machine, int(shards.pieces["rows"].max()), share.row_bytes)
    for batch in range(batches):
        starts = share_starts[:-1] + share_sizes * batch // batches
        stops = share_starts[:-1] + share_sizes * (batch + 1) // batches
        own_starts, own_stops = (np.array([starts, stops]) - first_passed).clip(0, len(rows))
        counts = own_stops - own_starts
        outgoing = share.empty(int(counts.sum()))
        for start, for_rank in zip(own_starts.tolist(), pieces(outgoing, counts), strict=True):
            for part in chunks(len(for_rank), BLOCK // shards.d):
                for_rank[part] = cast_exactly(rows[start + part.start : start + part.stop], shards.dtype, "the points")
        share.write(int(starts[machine.rank] - share_starts[machine.rank]), machine.exchange(outgoing, counts).rows)
        del outgoing, for_rank  # before the next batch's are made
    return share
