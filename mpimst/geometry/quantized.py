"""Nearest neighbours among rows that one rank holds, filtered by products of 8-bit codes.

Those run several times as fast as float32's, and are exact, so they do not depend on how the work is cut. Rows are
coded about the targets' own centre, each at its own scale. Lists are rows of sorted keys, with ids under a `mask`.
"""

import math
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Array, Floats, Ints, RowStore, Selection, bounds
from mpimst.geometry import quantized_loops as loops
from mpimst.geometry.codes_loops import Coded, padded
from mpimst.geometry.distances import as_bytes, working_type
from mpimst.geometry.lists_loops import NONE
from mpimst.host.compiler.vectors import TILE_COLUMNS, TILE_ROWS, WIDTH

_BATCH = 4 * TILE_ROWS  # visitors that are coded and multiplied together
_CODE_BYTES = 2  # for a coordinate, as a code and in a panel
_PRODUCT_BYTES = 4  # for a pair


class Members(NamedTuple):
    """Groups of rows, laid end to end."""

    rows: Selection
    ids: Ints
    sizes: Ints
    lists: RowStore | None = None  # at the rows' places

    @classmethod
    def of(cls, rows: Array, lists: Ints | None = None) -> "Members":
        """One group, whose ids are its places."""
        store = None if lists is None else RowStore.of(lists)
        return cls(Selection.of(rows), np.arange(len(rows)), np.array([len(rows)]), store)


def compare(visitors: Members, targets: Members, mask: int) -> None:
    """Offer the members of each group of one side to the lists of the other's, where that has lists."""
    loops.compare(_side(visitors), _side(targets), mask, _workspace(targets))


def rank(visitors: Members, targets: Members, mask: int) -> None:
    """`compare`, for targets that the lists have not met, and with distances that may be off by about a percent."""
    queries = _side(visitors)
    loops.rank(queries, _side(targets), mask, _workspace(targets, ranked=queries.lists.shape[1]))


def nearest(rows: Array, targets: Array) -> Ints:
    """For each row, the place of about the nearest target."""
    keys = np.full((len(rows), 1), NONE)
    mask = (1 << len(targets).bit_length()) - 1
    rank(Members.of(rows, keys), Members.of(targets), mask)
    return keys[:, 0] & mask


def scan(visitors: Members, targets: Members, mask: int) -> Ints:
    """For each of a few visitors, the key of the nearest target in its group."""
    keys = np.empty(len(visitors.ids), np.int64)
    loops.scan(_side(visitors), _side(targets), mask, _workspace(targets), keys)
    return keys


def local_join(groups: Members, kinds: Ints, mask: int) -> None:
    """Offer the members of each small group to each other's lists, where their `kinds` differ."""
    loops.local_join(_side(groups), kinds, mask, _workspace(groups))


def within_by_codes(
    a: Array, b: Array, a_reach: Floats, b_reach: Floats, most: int
) -> tuple[Ints, Ints, Floats] | None:
    """As `distances.possibly_within`; None if there are more than `most` pairs, or float64 may round the rows."""
    if a.dtype == np.uint64:
        return None
    pairs = np.empty((2, most), np.int64)
    least = np.empty(most)
    targets = Members.of(b)
    work = _workspace(targets)._replace(alignment=1.0)
    count = loops.within(_side(Members.of(a)), _side(targets), a_reach.copy(), b_reach.copy(), work, pairs, least)
    return None if count < 0 else (pairs[0, :count], pairs[1, :count], least[:count])


def spanning_trees(cells: Members, mask: int = 0) -> tuple[Ints, Floats]:
    """The minimum spanning tree of each group, as pairs of places in `ids`, and their lengths.

    The members of a group are also offered to each other's lists. No group may be empty.
    """
    members = np.arange(len(cells.ids))
    most = padded(int(cells.sizes.max(initial=1)))
    parents = np.empty_like(members)
    lengths = np.empty(len(members))
    loops.prim(_side(cells), mask, _workspace(cells, batch=most), parents, lengths, np.empty(most, np.int64))
    joined = np.flatnonzero(parents != members)
    return np.stack([parents[joined], joined], axis=1), lengths[joined]


def workspace_need(size: int, d: int, itemsize: int) -> int:
    """Bytes to work on groups of up to `size` rows."""
    size = padded(size)
    working_bytes = 4 if itemsize < 4 else 8  # four bytes may be integers, which are worked on as float64
    return (size + _BATCH) * (d + WIDTH) * (working_bytes + _CODE_BYTES) + size**2 * _PRODUCT_BYTES


def _side(members: Members) -> loops.Side:
    (store, places), ids, sizes, lists = members
    lists = lists or RowStore(*(np.empty((len(rows), 0), np.int64) for rows in (store.local, store.ghosts)))
    return loops.Side(as_bytes(store), places, ids, bounds(sizes), lists.local, lists.ghosts)


def _workspace(targets: Members, batch: int = _BATCH, ranked: int = 0) -> loops.GroupBuffers:
    """For the largest group of `targets`, the products of a `batch` of queries, and a list of `ranked` keys."""
    like = targets.rows.store.local
    most = padded(int(targets.sizes.max(initial=1)))
    words = -(-like.shape[1] // 4)  # of four codes each
    width = -(-like.shape[1] // WIDTH) * WIDTH
    real = working_type(like)

    def coded(count: int) -> Coded:
        codes = np.zeros((count, width), np.int8)
        starts = np.zeros(count, np.int32)
        scales, squared_norms, errors = _aligned(np.float32, 3, count)
        return Coded(_aligned(real, count, width), codes, codes.view(np.int32), starts, scales, squared_norms, errors)

    squares, reaches, minima = _aligned(np.float32, 3, most)
    ranking = _aligned(np.int64, (-(-ranked // WIDTH) + 1) * WIDTH)[WIDTH - 1 :]  # aligned from its second place on
    ranking[:] = 0
    return loops.GroupBuffers(
        queries=coded(_BATCH),
        targets=coded(most),
        centre=_aligned(real, width),
        panels=_aligned(np.int32, most // TILE_COLUMNS, words, TILE_COLUMNS),
        dots=_aligned(np.int32, batch, most),
        squares=squares,
        reaches=reaches,
        minima=minima,
        ranking=ranking,
        alignment=min(3 / math.sqrt(4 * words), 1.0),  # as derived in `quantized_loops`
    )


def _aligned(dtype: type[np.number], *shape: int) -> Array:
    """Beginning on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.empty(size + 64, np.uint8)
    return np.ndarray(shape, dtype, room, -room.ctypes.data % 64)
