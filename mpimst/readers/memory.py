"""Points that the ranks hold already, as arrays."""

import zlib

import numpy as np

from mpimst.arrays import Array, bounds, chunks, records
from mpimst.base.errors import InputError
from mpimst.base.options import Options
from mpimst.mpc.machine import Machine
from mpimst.readers.objects import BLOCK, Rows, exactly
from mpimst.readers.shards import Shards
from mpimst.readers.source import first_unusable, first_zero, held_as


def survey_arrays(machine: Machine, rows: Rows, options: Options) -> Shards:
    """Each rank's rows are one shard. One round."""
    names = zlib.crc32(ascii(rows.names).encode())
    mine = records(rows=[len(rows)], d=rows.shape[1], type=np.bytes_(held_as(rows.dtype)), names=names)
    with machine.budget.suspended():  # however small the budget, a refusal must know the size of the input
        held = machine.allgather(mine)
    filled = np.flatnonzero(held["rows"])
    if not len(filled):
        raise InputError("the points have no rows")
    first, d = filled[0], held["d"]
    for rank in filled[d[filled] != d[first]][:1]:
        raise InputError(f"rank {rank} has {d[rank]} columns, but rank {first} has {d[first]}")
    for rank in filled[held["names"][filled] != held["names"][first]][:1]:
        raise InputError(f"the coordinates of rank {rank} come from other columns than those of rank {first}")
    dtype = np.result_type(*(code.decode() for code in set(held["type"][filled])))
    return Shards([], options, held, bounds(held["rows"]), int(d[first]), dtype, 0, "an array")


def share_rows(machine: Machine, rows: Rows, shards: Shards) -> Array:
    """A copy of this rank's even share of all ranks' rows, checked to be finite. A round for each wave."""
    first, ends = int(shards.starts[machine.rank]), shards.n * np.arange(machine.ranks + 1) // machine.ranks
    for part in chunks(len(rows), BLOCK // shards.d):
        if found := first_unusable(block := rows[part]):
            raise InputError(f"the points' row {first + part.start + found[0]}, column {found[1]} is {found[2]}")
        if shards.options.metric == "cosine" and (zero := first_zero(block)):
            raise InputError(f"the points' row {first + part.start + zero[0]} is {zero[1]}")
    machine.reserve(int(np.diff(ends).max()) * shards.d * shards.dtype.itemsize)
    share = np.empty((ends[machine.rank + 1] - ends[machine.rank], shards.d), shards.dtype)
    # A wave takes every so-manyth row, so that no rank gets much more of it than its part.
    waves = -(-int(shards.pieces["rows"].max()) * shards.d * shards.dtype.itemsize // machine.budget.wave)
    for wave in range(waves):
        ids = np.arange(first + (wave - first) % waves, first + len(rows), waves)
        piece = np.empty((len(ids), shards.d), shards.dtype)
        for part in chunks(len(ids), BLOCK // shards.d):
            some = slice(int(ids[part.start]) - first, int(ids[part.stop - 1]) - first + 1, waves)
            piece[part] = exactly(rows[some], shards.dtype, "the points")
        arrived = machine.exchange(piece, np.diff(np.searchsorted(ids, ends))).rows
        share[(wave - ends[machine.rank]) % waves :: waves] = arrived
        del piece, arrived
    return share
