"""The candidate edges: those that local search may add to the tour."""

import numpy as np

from mpimst.arrays import HIGHEST, Array, Ints, Records, chunks, select
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.points import Points
from mpimst.mpc.batches import batches
from mpimst.mpc.machine import Machine
from mpimst.spanner.neighbour_lists import KeyPacking, NeighbourLists
from mpimst.spanner.neighbourhood import NEAREST, Neighbourhood

_REVERSE_NEIGHBOURS = 2  # more columns, for points that have this one among their nearest
_TREE_EDGES = 2  # a point's heaviest in the tree, which are those that leave its cluster
_ROWS_AT_ONCE = 2**12  # keeps the temporary arrays small

# To send a point to one of its neighbours. tests/tsp/test_memory.py checks it against the measured peak.
BYTES_PER_REVERSE_EDGE = 96


def candidates(machine: Machine, found: Neighbourhood, edges: Records) -> Array:
    """By local index, its candidates' distinct positions, or -1: its neighbours, nearest first, then tree edges.

    edges: this rank's share of the tree, with `ends` and `weight`.

    Three rounds, and one for each batch. Memory: linear in the local rows.
    """
    points = found.points
    neighbours = found.lists()
    packing = neighbours.packing
    keys = np.hstack(
        [_with_reverse_neighbours(machine, points, neighbours), _heaviest_tree_edges(points, edges, packing)]
    )
    for chunk in chunks(len(keys), _ROWS_AT_ONCE):
        positions = keys[chunk] & packing.mask
        in_tree = positions[:, -_TREE_EDGES:]
        neighbouring = positions[:, :-_TREE_EDGES]
        is_repeat = (in_tree[:, :, None] == neighbouring[:, None, :]).any(axis=2)
        keys[chunk, -_TREE_EDGES:][is_repeat] = NONE
        keys[chunk] = packing.ids(keys[chunk])  # in place, to save a second array
    return keys.astype(np.int32) if points.length < 2**31 else keys


def _with_reverse_neighbours(machine: Machine, points: Points, neighbours: NeighbourLists) -> Ints:
    """By local index, the keys of the nearest among its neighbours and its reverse neighbours."""
    nearest = neighbours.keys[:, :NEAREST]
    lists = NeighbourLists(len(nearest), NEAREST + _REVERSE_NEIGHBOURS, neighbours.packing)
    lists.keys[:, :NEAREST] = nearest
    for batch in batches(machine, len(nearest), NEAREST * BYTES_PER_REVERSE_EDGE, "candidates"):
        lists.push_reverse(points, batch, nearest[batch])
    return lists.keys


def _heaviest_tree_edges(points: Points, edges: Records, packing: KeyPacking) -> Ints:
    """By local index, keys whose candidates are the other ends of its heaviest tree edges."""
    lists = NeighbourLists(len(points), _TREE_EDGES, packing)
    edges = select(edges, edges["ends"].max(axis=1) < points.length)  # a duplicate is no city
    # A list keeps its least keys. So the weights' bits count down, from below the key NONE of an empty entry.
    heaviest_first = (HIGHEST - 1 - packing.mask - edges["weight"].view(np.int64)) & ~packing.mask
    u, v = edges["ends"].T
    lists.send(points, u.copy(), heaviest_first | v)
    lists.send(points, v.copy(), heaviest_first | u)
    return lists.keys
