"""Exact neighbour lists for some of the points, by comparing them with all. It mends lists that came out too short."""

import numpy as np

from mpimst.arrays import Floats, Ints, chunks
from mpimst.arrays.indices import Positions, as_positions
from mpimst.geometry.distances import lengths_between, possibly_within, tile_need
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.points import Points
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import Shape
from mpimst.spanner.neighbour_lists import NeighbourLists

TILE = 768  # rows on each side of a matrix product
_KEYS_AT_ONCE = 2**15  # in the neighbour lists of one tile of queries
_RADIUS_MARGIN = 1.1  # on a k-th distance, since the spanner's distances may be off by 4%
_BYTES_FOR_A_PAIR = 20  # of a tile, as measured


def search_all(machine: Machine, points: Points, queries: Distributed, found: NeighbourLists) -> None:
    """Replace the neighbour lists of the `queries` in `found` with their true nearest among the points.

    queries: positions, each held by the rank that owns the point.

    Every rank compares each tile of queries with its own points, and sends the best to the queries' owners. Seven
    rounds for each tile.
    """
    local_queries = points.local_indices_of(queries.local)
    width = found.keys.shape[1]
    radii = queries.alike(_RADIUS_MARGIN * found.packing.distances(found.keys[local_queries, -1]))
    found.keys[local_queries] = NONE
    for tile in chunks(queries.length, min(TILE, _KEYS_AT_ONCE // width)):
        machine.ledger.advance("comparing all pairs", tile.start, queries.length)
        numbers = np.arange(tile.start, tile.stop)
        positions = as_positions(queries.take(numbers))
        nearest = NeighbourLists(len(positions), width, found.packing)
        keys = _nearest_here(points, positions, radii.take(numbers), nearest)
        is_found = keys != NONE
        found.send(points, positions[np.nonzero(is_found)[0]], keys[is_found])


def _nearest_here(points: Points, queries: Positions, radii: Floats, nearest: NeighbourLists) -> Ints:
    """Push this rank's points within the queries' `radii` to `nearest`, and return its keys."""
    query_rows = points.take(queries)
    packing = nearest.packing
    for tile in chunks(len(points), TILE):
        rows = points.local_rows(tile)
        first = points.start + tile.start
        for query, other, _ in possibly_within(query_rows, rows, radii, np.zeros(len(rows)), np.float32):
            keys = (lengths_between(query_rows, rows, query, other).view(np.int64) & ~packing.mask) | (first + other)
            nearest.push(query, keys[:, None], barred=queries)
        radii = np.minimum(radii, _RADIUS_MARGIN * packing.distances(nearest.keys[:, -1]))
    return nearest.keys


def memory_need(shape: Shape) -> int:
    """Bytes for one tile of a search by brute force, here and in the exact tree."""
    return tile_need(min(shape.n, TILE), shape.d, shape.itemsize, _BYTES_FOR_A_PAIR)
