"""Nearest neighbours among rows that one rank holds, filtered by products of quantized codes. No rounds.

This file allocates for the kernels of `quantized_loops`. `filter_loops` explains the method and its bound. Products of
8-bit codes run several times as fast as float32's. They are exact, so they do not depend on how the work is cut.

The functions take their rows as in `groups.py`. Memory: `workspace_need`, for the largest group.
"""

import math

import numpy as np

from mpimst.arrays import Array, Floats, Ints
from mpimst.geometry import quantized_loops as loops
from mpimst.geometry.codes_loops import Coded, padded
from mpimst.geometry.distances import working_type
from mpimst.geometry.filter_loops import GroupBuffers
from mpimst.geometry.groups import Members, aligned, new_long_list, padded_width, side_of
from mpimst.host.compiler.vectors import TILE_COLUMNS, TILE_ROWS

_QUERIES_AT_ONCE = 4 * TILE_ROWS  # that are coded and multiplied together
_CODE_BYTES = 2 * np.dtype(np.int8).itemsize  # for a coordinate: its code, and that again in a panel
_PRODUCT_BYTES = np.dtype(np.int32).itemsize  # for a pair


def compare(queries: Members, targets: Members, mask: int) -> None:
    """In each group, push the members of each side to the other's neighbour lists, if that has any."""
    loops.compare(side_of(queries), side_of(targets), mask, buffers_for(targets))


def compare_roughly(queries: Members, targets: Members, mask: int) -> None:
    """`compare` for the queries' neighbour lists alone, with distances that may be off by a few percent.

    None of those lists may hold one of the targets already.
    """
    query_side = side_of(queries)
    work = buffers_for(targets, long_list_length=query_side.neighbour_lists.shape[1])
    loops.compare_roughly(query_side, side_of(targets), mask, work)


def within_by_codes(
    a: Array, b: Array, a_radii: Floats, b_radii: Floats, most: int
) -> tuple[Ints, Ints, Floats] | None:
    """`distances.possibly_within`, in one chunk. None for more than `most` pairs, or if float64 may round the rows."""
    if a.dtype == np.uint64:
        return None
    pairs = np.empty((2, most), np.int64)
    least = np.empty(most)
    targets = Members.of(b)
    work = buffers_for(targets)._replace(alignment=1.0)  # the bound that always holds
    count = loops.within(side_of(Members.of(a)), side_of(targets), a_radii.copy(), b_radii.copy(), work, pairs, least)
    if count < 0:
        return None
    return pairs[0, :count], pairs[1, :count], least[:count]


def spanning_trees(groups: Members, mask: int = 0) -> tuple[Ints, Floats]:
    """The minimum spanning tree of each group, as (edges, 2) parents and children in `groups.ids`; and the lengths.

    A group's members are also pushed to each other's neighbour lists. No group may be empty.
    """
    members = np.arange(len(groups.ids))
    most = padded(int(groups.sizes.max(initial=1)))
    parents = np.empty_like(members)
    lengths = np.empty(len(members))
    queue = np.empty(most, np.int64)
    loops.prim(side_of(groups), mask, buffers_for(groups, batch=most), parents, lengths, queue)
    joined = np.flatnonzero(parents != members)  # all but the roots
    return np.stack([parents[joined], joined], axis=1), lengths[joined]


def workspace_need(size: int, d: int, itemsize: int) -> int:
    """Bytes to work on groups of up to `size` rows: the large arrays of `buffers_for`, at `spanning_trees`' batch."""
    size = padded(size)
    working_bytes = 4 if itemsize < 4 else 8  # four bytes may be integers, which are worked on as float64
    return (size + _QUERIES_AT_ONCE) * padded_width(d) * (working_bytes + _CODE_BYTES) + size**2 * _PRODUCT_BYTES


def buffers_for(targets: Members, batch: int = _QUERIES_AT_ONCE, long_list_length: int = 0) -> GroupBuffers:
    """Room for the largest group of `targets`, for its products with a `batch` of queries, and for `push_new`."""
    like = targets.rows.store.local
    most = padded(int(targets.sizes.max(initial=1)))
    words = -(-like.shape[1] // 4)  # of four codes each
    width = padded_width(like.shape[1])
    real = working_type(targets.rows.store)

    def coded(count: int) -> Coded:
        codes = np.zeros((count, width), np.int8)
        starts = np.zeros(count, np.int32)
        scales, squared_norms, errors = aligned(np.float32, 3, count)
        return Coded(aligned(real, count, width), codes, codes.view(np.int32), starts, scales, squared_norms, errors)

    squares, radii, minima = aligned(np.float32, 3, most)
    return GroupBuffers(
        queries=coded(_QUERIES_AT_ONCE),
        targets=coded(most),
        centre=aligned(real, width),
        panels=aligned(np.int32, most // TILE_COLUMNS, words, TILE_COLUMNS),
        dots=aligned(np.int32, batch, most),
        squares=squares,
        radii=radii,
        minima=minima,
        long_list=new_long_list(long_list_length),
        alignment=min(3 / math.sqrt(4 * words), 1.0),  # as derived in `filter_loops`
    )
