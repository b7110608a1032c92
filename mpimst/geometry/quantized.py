"""Nearest neighbours among rows that one rank holds, filtered by products of quantized codes. No rounds.

This file allocates for the kernels of `quantized_loops`, which explains the method and its error bound. Products of
8-bit codes run several times as fast as float32's. They are exact, so they do not depend on how the work is cut.

A function takes *queries* and *targets* in groups, and group g of the queries meets only group g of the targets. It
updates their neighbour lists in place. Those hold keys, with ids under a `mask`: see `lists_loops`.
Memory: `workspace_need`, for the largest group.
"""

import math
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Array, Floats, Ints, Resident, Selection, bounds
from mpimst.geometry import quantized_loops as loops
from mpimst.geometry.codes_loops import Coded, padded
from mpimst.geometry.distances import as_bytes, working_type
from mpimst.geometry.lists_loops import NONE
from mpimst.host.compiler.vectors import TILE_COLUMNS, TILE_ROWS, WIDTH

_QUERIES_AT_ONCE = 4 * TILE_ROWS  # that are coded and multiplied together
_CODE_BYTES = 2 * np.dtype(np.int8).itemsize  # for a coordinate: its code, and that again in a panel
_PRODUCT_BYTES = np.dtype(np.int32).itemsize  # for a pair
_CACHE_LINE = 64  # bytes


class Members(NamedTuple):
    """Groups of rows, laid end to end."""

    rows: Selection  # by member
    ids: Ints  # by member: what keys call it, which is its position or a centroid's number
    sizes: Ints  # by group
    neighbour_lists: Resident | None = None  # by local index, as the rows are; None if this side collects no neighbours

    @classmethod
    def of(cls, rows: Array, neighbour_lists: Ints | None = None) -> "Members":
        """One group of all the `rows`, whose ids are their indices."""
        store = None if neighbour_lists is None else Resident.of(neighbour_lists)
        return cls(Selection.of(rows), np.arange(len(rows)), np.array([len(rows)]), store)


def compare(queries: Members, targets: Members, mask: int) -> None:
    """In each group, push the members of each side to the other's neighbour lists, if that has any."""
    loops.compare(_side(queries), _side(targets), mask, _buffers(targets))


def compare_roughly(queries: Members, targets: Members, mask: int) -> None:
    """`compare` for the queries' neighbour lists alone, with distances that may be off by a few percent.

    None of those lists may hold one of the targets already.
    """
    query_side = _side(queries)
    work = _buffers(targets, long_list_length=query_side.neighbour_lists.shape[1])
    loops.compare_roughly(query_side, _side(targets), mask, work)


def nearest(rows: Array, targets: Array) -> Ints:
    """For each row, the index of the nearest target, or of one that is within a few percent of that."""
    keys = np.full((len(rows), 1), NONE)
    mask = (1 << len(targets).bit_length()) - 1
    compare_roughly(Members.of(rows, keys), Members.of(targets), mask)
    return keys[:, 0] & mask


def scan(queries: Members, targets: Members, mask: int) -> Ints:
    """For each of a few queries, the key of the nearest target in its group."""
    keys = np.empty(len(queries.ids), np.int64)
    loops.scan(_side(queries), _side(targets), mask, _buffers(targets), keys)
    return keys


def local_join(groups: Members, assigned_lists: Ints, mask: int) -> None:
    """Push the members of each small group to each other's neighbour lists, if their `assigned_lists` differ."""
    loops.local_join(_side(groups), assigned_lists, mask, _buffers(groups))


def within_by_codes(
    a: Array, b: Array, a_radii: Floats, b_radii: Floats, most: int
) -> tuple[Ints, Ints, Floats] | None:
    """`distances.possibly_within`, in one chunk. None for more than `most` pairs, or if float64 may round the rows."""
    if a.dtype == np.uint64:
        return None
    pairs = np.empty((2, most), np.int64)
    least = np.empty(most)
    targets = Members.of(b)
    work = _buffers(targets)._replace(alignment=1.0)  # the bound that always holds
    count = loops.within(_side(Members.of(a)), _side(targets), a_radii.copy(), b_radii.copy(), work, pairs, least)
    if count < 0:
        return None
    return pairs[0, :count], pairs[1, :count], least[:count]


def spanning_trees(groups: Members, mask: int = 0) -> tuple[Ints, Floats]:
    """The minimum spanning tree of each group, as (edges, 2) indices into `groups.ids`; and the edges' lengths.

    A group's members are also pushed to each other's neighbour lists. No group may be empty.
    """
    members = np.arange(len(groups.ids))
    most = padded(int(groups.sizes.max(initial=1)))
    parents = np.empty_like(members)
    lengths = np.empty(len(members))
    queue = np.empty(most, np.int64)
    loops.prim(_side(groups), mask, _buffers(groups, batch=most), parents, lengths, queue)
    joined = np.flatnonzero(parents != members)  # all but the roots
    return np.stack([parents[joined], joined], axis=1), lengths[joined]


def workspace_need(size: int, d: int, itemsize: int) -> int:
    """Bytes to work on groups of up to `size` rows: the large arrays of `_buffers`, at `spanning_trees`' batch."""
    size = padded(size)
    working_bytes = 4 if itemsize < 4 else 8  # four bytes may be integers, which are worked on as float64
    return (size + _QUERIES_AT_ONCE) * (d + WIDTH) * (working_bytes + _CODE_BYTES) + size**2 * _PRODUCT_BYTES


def _side(members: Members) -> loops.Side:
    """The members as kernels take them."""
    store = members.rows.store
    neighbour_lists = members.neighbour_lists
    if neighbour_lists is None:
        neighbour_lists = Resident(
            np.empty((len(store.local), 0), np.int64),
            np.empty((len(store.ghosts), 0), np.int64),
        )
    return loops.Side(
        rows=as_bytes(store),
        indices=members.rows.indices,
        ids=members.ids,
        bounds=bounds(members.sizes),
        neighbour_lists=neighbour_lists.local,
        ghost_neighbour_lists=neighbour_lists.ghosts,
    )


def _buffers(targets: Members, batch: int = _QUERIES_AT_ONCE, long_list_length: int = 0) -> loops.GroupBuffers:
    """Room for the largest group of `targets`, for its products with a `batch` of queries, and for `push_new`."""
    like = targets.rows.store.local
    most = padded(int(targets.sizes.max(initial=1)))
    words = -(-like.shape[1] // 4)  # of four codes each
    width = -(-like.shape[1] // WIDTH) * WIDTH  # of a row, padded to whole vectors
    real = working_type(targets.rows.store)

    def coded(count: int) -> Coded:
        codes = np.zeros((count, width), np.int8)
        starts = np.zeros(count, np.int32)
        scales, squared_norms, errors = _aligned(np.float32, 3, count)
        return Coded(_aligned(real, count, width), codes, codes.view(np.int32), starts, scales, squared_norms, errors)

    squares, radii, minima = _aligned(np.float32, 3, most)
    # One entry and then whole vectors, which are aligned: so it begins at the last entry of a spare vector.
    vectors = -(-long_list_length // WIDTH)
    long_list = _aligned(np.int64, (1 + vectors) * WIDTH)[WIDTH - 1 :]
    long_list[:] = 0
    return loops.GroupBuffers(
        queries=coded(_QUERIES_AT_ONCE),
        targets=coded(most),
        centre=_aligned(real, width),
        panels=_aligned(np.int32, most // TILE_COLUMNS, words, TILE_COLUMNS),
        dots=_aligned(np.int32, batch, most),
        squares=squares,
        radii=radii,
        minima=minima,
        long_list=long_list,
        alignment=min(3 / math.sqrt(4 * words), 1.0),  # as derived in `quantized_loops`
    )


def _aligned(dtype: type[np.number], *shape: int) -> Array:
    """An empty array that begins on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.empty(size + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, buffer=room, offset=-room.ctypes.data % _CACHE_LINE)
