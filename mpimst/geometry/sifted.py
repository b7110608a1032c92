"""Nearest neighbours among rows that one rank holds, sifted by sign bits. No rounds.

This file allocates for the kernels of `sifted_loops`, which explains the method. It is several times as fast as
`quantized.py`, but it misses some neighbours that are barely within a list's radius, and may overstate their distances.
Rows of few dimensions are passed on to that file. Memory: less than `quantized.workspace_need`.
"""

import math
from functools import cache
from itertools import product

import numpy as np

from mpimst.arrays import Array, Ints
from mpimst.arrays.hashing import Rng
from mpimst.geometry import sifted_loops as loops
from mpimst.geometry.distances import working_type
from mpimst.geometry.groups import Members, aligned, new_long_list, padded_width, side_of
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.quantized import compare, compare_roughly
from mpimst.geometry.signs_loops import NOISE, ROTATED_TOGETHER, TOP_LEVEL
from mpimst.host.compiler.vectors import LOOKUP_COLUMNS, LOOKUP_ROWS

LEAST_DIMENSIONS = 96  # below which the signs say too little, and 8-bit codes cost hardly more
LEAST_DIMENSIONS_TO_RANK = 512  # below which the ranking of centroids suffers more from the signs than it gains
_TRUSTED_ERROR = 0.06  # of a squared distance, as a standard deviation
_NEVER_TRUSTED = 1e100
_MARGIN_TO_RANK = 1.5  # standard deviations, for the one nearest
_QUERIES_AT_ONCE = 2 * LOOKUP_ROWS


def sift(queries: Members, targets: Members, mask: int, deviations: float) -> None:
    """In each group, push the members of each side to the other's neighbour lists. The targets must have those.

    deviations: the margin, in standard deviations of the estimate.
    """
    if targets.rows.store.local.shape[1] < LEAST_DIMENSIONS:
        compare(queries, targets, mask)
        return
    loops.sift(side_of(queries), side_of(targets), mask, _buffers(targets, deviations))


def rank(queries: Members, targets: Members, mask: int) -> None:
    """In each group, push the targets to the queries' neighbour lists, at distances that may be a few percent off.

    That is enough to find a row's nearest centroids. None of those lists may hold one of the targets already.
    """
    d = targets.rows.store.local.shape[1]
    if d < LEAST_DIMENSIONS_TO_RANK:
        compare_roughly(queries, targets, mask)
        return
    query_side = side_of(queries)
    length = query_side.neighbour_lists.shape[1]
    # The order within a long list matters little, so there an estimate will do. The very nearest are measured.
    trusted = 2 * NOISE / math.sqrt(d) / _TRUSTED_ERROR if length > 2 else _NEVER_TRUSTED
    work = _buffers(targets, _MARGIN_TO_RANK / length, long_list_length=length)
    loops.rank(query_side, side_of(targets), mask, work, trusted)


def nearest(rows: Array, targets: Array) -> Ints:
    """For each row, the index of the nearest target, or of one that is within a few percent of that."""
    keys = np.full((len(rows), 1), NONE)
    mask = (1 << len(targets).bit_length()) - 1
    rank(Members.of(rows, keys), Members.of(targets), mask)
    return keys[:, 0] & mask


def _buffers(targets: Members, deviations: float, long_list_length: int = 0) -> loops.SignBuffers:
    d = targets.rows.store.local.shape[1]
    width = padded_width(d, ROTATED_TOGETHER)
    most = padded_width(int(targets.sizes.max(initial=1)), LOOKUP_COLUMNS)
    real = working_type(targets.rows.store)
    lengths, factors, radii, squares, minima = aligned(np.float32, 5, most)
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
        target_radii=radii,
        panels=panels,
        query_rows=aligned(real, _QUERIES_AT_ONCE, width),
        query_lengths=np.empty(_QUERIES_AT_ONCE, np.float32),
        query_sizes=np.empty(_QUERIES_AT_ONCE, np.float32),
        query_tables=np.zeros((_QUERIES_AT_ONCE, width // 4), np.int32),
        mismatches=aligned(np.int32, _QUERIES_AT_ONCE, most),
        squares=squares,
        minima=minima,
        long_list=new_long_list(long_list_length),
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
