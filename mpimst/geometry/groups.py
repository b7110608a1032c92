"""Groups of rows that one rank holds, as the kernels of the search take them. No rounds.

A function takes *queries* and *targets* in groups, and group g of the queries meets only group g of the targets. It
updates their neighbour lists in place. Those hold keys, with ids under a `mask`: see `lists_loops`.

The two functions here measure every pair. `quantized.py` and `sifted.py` first rule most pairs out.
"""

import math
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Array, Ints, Resident, Selection, bounds
from mpimst.geometry import groups_loops as loops
from mpimst.geometry.distances import as_bytes, working_type
from mpimst.host.compiler.vectors import WIDTH

_CACHE_LINE = 64  # bytes


class Members(NamedTuple):
    """Groups of rows, laid end to end."""

    rows: Selection  # by member
    ids: Ints  # by member: what keys call it, which is its position or a centroid's number
    sizes: Ints  # by group
    neighbour_lists: Resident | None = None  # by local index, as the rows are; None if this side collects no neighbours
    labels: Ints | None = None  # by member, and by default the ids. Two with the same label are not compared

    @classmethod
    def of(cls, rows: Array, neighbour_lists: Ints | None = None) -> "Members":
        """One group of all the `rows`, whose ids are their indices."""
        store = None if neighbour_lists is None else Resident.of(neighbour_lists)
        return cls(Selection.of(rows), np.arange(len(rows)), np.array([len(rows)]), store)


def scan(queries: Members, targets: Members, mask: int) -> Ints:
    """For each of a few queries, the key of the nearest target in its group."""
    keys = np.empty(len(queries.ids), np.int64)
    loops.scan(side_of(queries), side_of(targets), mask, _room_for_rows(targets, more=1), keys)
    return keys


def local_join(groups: Members, mask: int) -> None:
    """Push the members of each small group to each other's neighbour lists."""
    loops.local_join(side_of(groups), mask, _room_for_rows(groups))


def _room_for_rows(members: Members, more: int = 0) -> Array:
    store = members.rows.store
    return aligned(working_type(store), int(members.sizes.max(initial=0)) + more, padded_width(store.local.shape[1]))


def padded_width(d: int, step: int = loops.ROW_STEP) -> int:
    """Of a row's copy."""
    return -(-d // step) * step


def side_of(members: Members) -> loops.Side:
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
        labels=members.ids if members.labels is None else members.labels,
        bounds=bounds(members.sizes),
        neighbour_lists=neighbour_lists.local,
        ghost_neighbour_lists=neighbour_lists.ghosts,
    )


def new_long_list(length: int) -> Ints:
    """Room for `push_new`: a 0 and then whole vectors. Those are aligned, so it begins at a spare vector's end."""
    long_list = aligned(np.int64, WIDTH + padded_width(length, WIDTH))[WIDTH - 1 :]
    long_list[:] = 0
    return long_list


def aligned(dtype: type[np.number], *shape: int) -> Array:
    """An empty array that begins on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.empty(size + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, buffer=room, offset=-room.ctypes.data % _CACHE_LINE)
