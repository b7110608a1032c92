"""Nearest neighbours among rows that one rank holds, sifted by sign bits. No rounds.

This file allocates for the kernel of `sifted_loops`, which explains the method. It is several times as fast as
`quantized.py`, but it misses some neighbours that are barely within a list's radius, and may overstate their distances.
Rows of few dimensions are passed on to that file. Memory: less than `quantized.workspace_need`.
"""

import math
from functools import cache
from itertools import product

import numpy as np

from mpimst.arrays import Array
from mpimst.arrays.hashing import Rng
from mpimst.geometry import sifted_loops as loops
from mpimst.geometry.distances import working_type
from mpimst.geometry.groups import Members, aligned, padded_width, side_of
from mpimst.geometry.quantized import compare
from mpimst.geometry.signs_loops import NOISE, ROTATED_TOGETHER, TOP_LEVEL
from mpimst.host.compiler.vectors import LOOKUP_COLUMNS, LOOKUP_ROWS

LEAST_DIMENSIONS = 96  # below which the signs say too little, and 8-bit codes cost hardly more
_QUERIES_AT_ONCE = 2 * LOOKUP_ROWS


def sift(queries: Members, targets: Members, mask: int, deviations: float) -> None:
    """In each group, push the members of each side to the other's neighbour lists. No point may be on both sides.

    deviations: the margin, in standard deviations of the estimate.
    """
    if targets.rows.store.local.shape[1] < LEAST_DIMENSIONS:
        compare(queries, targets, mask)
        return
    loops.sift(side_of(queries), side_of(targets), mask, _buffers(targets, deviations))


def _buffers(targets: Members, deviations: float) -> loops.SignBuffers:
    d = targets.rows.store.local.shape[1]
    width = padded_width(d, ROTATED_TOGETHER)
    most = padded_width(int(targets.sizes.max(initial=1)), LOOKUP_COLUMNS)
    real = working_type(targets.rows.store)
    lengths, factors, squares, bounds = aligned(np.float32, 4, most)
    panels = aligned(np.int8, most // LOOKUP_COLUMNS, width // 4, LOOKUP_COLUMNS)
    panels[:] = 0  # padding is looked up too
    return loops.SignBuffers(
        margin=deviations * NOISE / math.sqrt(width),
        flips=_flips(width),
        all_tables=_all_tables(),
        centre=aligned(real, width),
        offset=aligned(np.float32, width),
        signs=np.zeros(width // 4, np.int8),
        target_rows=aligned(real, most, width),
        target_lengths=lengths,
        target_factors=factors,
        target_squares=squares,
        panels=panels,
        query_rows=aligned(real, _QUERIES_AT_ONCE, width),
        query_lengths=np.empty(_QUERIES_AT_ONCE, np.float32),
        query_sizes=np.empty(_QUERIES_AT_ONCE, np.float32),
        query_tables=np.zeros((_QUERIES_AT_ONCE, width // 4), np.int32),
        mismatches=aligned(np.int32, _QUERIES_AT_ONCE, most),
        bounds=bounds,
    )


@cache
def _flips(width: int) -> Array:
    """The rotation need only be unrelated to the data, so it is the same for every seed."""
    flips = aligned(np.float32, width)
    flips[:] = np.where(Rng(0).derive("flips").coin(np.arange(width)), 1, -1)
    return flips


@cache
def _all_tables() -> Array:
    """For every four levels, and in each for every four signs, their mismatch."""
    levels = np.array(list(product(range(-TOP_LEVEL, TOP_LEVEL + 1), repeat=4)))[:, None]
    signs = np.array(list(product((-1, 1), repeat=4)))
    mismatches = np.maximum(-levels * signs, 0).sum(axis=2).ravel()
    tables = aligned(np.uint8, len(mismatches))
    tables[:] = mismatches
    return tables
