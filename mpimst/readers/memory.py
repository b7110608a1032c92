"""Points that the ranks hold already, as arrays."""

import numpy as np

from mpimst.arrays import Array, bounds, chunks, records
from mpimst.base.errors import InputError
from mpimst.base.options import Options
from mpimst.mpc.machine import Machine
from mpimst.readers.shards import Shards
from mpimst.readers.source import first_unusable, first_zero, held_as


def survey_arrays(machine: Machine, rows: Array, options: Options) -> Shards:
    """Each rank's rows are one shard. One round."""
    with machine.budget.suspended():  # however small the budget, a refusal must know the size of the input
        held = machine.allgather(records(rows=[len(rows)], d=rows.shape[1], type=np.bytes_(held_as(rows.dtype))))
    filled = np.flatnonzero(held["rows"])
    if not len(filled):
        raise InputError("the points have no rows")
    kinds = [f"{d} columns of {np.dtype(code.decode())}" for _, d, code in held[filled].tolist()]
    for rank, kind in zip(filled, kinds, strict=True):
        if kind != kinds[0]:
            raise InputError(f"rank {rank} has {kind}, but rank {filled[0]} has {kinds[0]}")
    _, d, first_code = held[filled[0]].tolist()
    return Shards([], options, held, bounds(held["rows"]), d, np.dtype(first_code.decode()), 0, "an array")


def share_rows(machine: Machine, rows: Array, shards: Shards) -> Array:
    """A copy of this rank's even share of all ranks' rows, checked to be finite. A round for each wave."""
    first, ends = int(shards.starts[machine.rank]), shards.n * np.arange(machine.ranks + 1) // machine.ranks
    for part in chunks(len(rows), 2**17 // shards.d):
        if found := first_unusable(rows[part]):
            raise InputError(f"the points' row {first + part.start + found[0]}, column {found[1]} is {found[2]}")
        if shards.options.metric == "cosine" and (zero := first_zero(rows[part])):
            raise InputError(f"the points' row {first + part.start + zero[0]} is {zero[1]}")
    machine.reserve(int(np.diff(ends).max()) * shards.d * shards.dtype.itemsize)
    share = np.empty((ends[machine.rank + 1] - ends[machine.rank], shards.d), shards.dtype)
    # A wave takes every so-manyth row, so that no rank gets much more of it than its part.
    waves = -(-int(shards.pieces["rows"].max()) * shards.d * shards.dtype.itemsize // machine.budget.wave)
    for wave in range(waves):
        ids = np.arange(first + (wave - first) % waves, first + len(rows), waves)
        piece = np.ascontiguousarray(rows[(wave - first) % waves :: waves], shards.dtype).reshape(len(ids), shards.d)
        arrived = machine.exchange(piece, np.diff(np.searchsorted(ids, ends))).rows
        share[(wave - ends[machine.rank]) % waves :: waves] = arrived
    return share
