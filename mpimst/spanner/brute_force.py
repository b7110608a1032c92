"""Exact neighbour lists, by comparing all pairs."""

import numpy as np

from mpimst.arrays import Floats, Ints, chunks
from mpimst.geometry.distances import lengths_between, possibly_within, tile_need
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.points import Points
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import Shape
from mpimst.spanner.neighbour_lists import NeighbourLists

TILE = 768  # rows on each side of a product
_WORST_CODE_ERROR = 1.1  # the spanner's lengths are within 4%

_BYTES_FOR_A_PAIR = 20


def search_all(machine: Machine, points: Points, distinct: Ints, asking: Distributed, found: NeighbourLists) -> None:
    """Replace the lists of the points `asking` with the true ones. Every rank compares them with its own rows."""
    rows, width = asking.local - points.start, found.keys.shape[1]
    reaches = Distributed(machine, _WORST_CODE_ERROR * found.packing.distances(found.keys[rows, -1]))
    found.keys[rows] = NONE
    for batch in chunks(asking.length, min(TILE, 2**15 // width)):
        machine.ledger.advance("comparing all pairs", batch.start, asking.length)
        places = np.arange(batch.start, batch.stop)
        ids = asking.take(places)
        keys = _nearest_here(
            points, distinct, ids, reaches.take(places), NeighbourLists(len(ids), width, found.packing)
        )
        found.send(points, ids[np.nonzero(keys != NONE)[0]], keys[keys != NONE])


def _nearest_here(points: Points, distinct: Ints, ids: Ints, reach: Floats, nearest: NeighbourLists) -> Ints:
    rows, mask = points.take(ids), nearest.packing.mask
    for part in chunks(len(distinct), TILE):
        others, other_ids = points.local.take(distinct[part], axis=0), points.start + distinct[part]
        for i, j, _ in possibly_within(rows, others, reach, np.zeros(len(others)), np.float32):
            keys = lengths_between(rows, others, i, j).view(np.int64) & ~mask | other_ids[j]
            nearest.push(i, keys[:, None], barred=ids)
        reach = np.minimum(reach, _WORST_CODE_ERROR * nearest.packing.distances(nearest.keys[:, -1]))
    return nearest.keys


def memory_need(shape: Shape) -> int:
    """Of a search by brute force, here and in the exact tree."""
    return tile_need(min(shape.n, TILE), shape.d, shape.itemsize, _BYTES_FOR_A_PAIR)
