"""The edges that local search may bring into the tour."""

import numpy as np

from mpimst.arrays import HIGHEST, Array, Records, chunks
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.points import Points
from mpimst.mpc.machine import Machine
from mpimst.mpc.waves import waves
from mpimst.spanner.lists import NeighbourLists
from mpimst.spanner.neighbourhood import NEAREST

_MUTUAL = 2  # more places, for points that have it as theirs
_BRANCHES = 2  # its heaviest edges in the tree, which are those that leave a cluster


def candidates(machine: Machine, points: Points, neighbours: NeighbourLists, edges: Records) -> Array:
    """Distinct ids for each local row, or -1. `edges` are the weighed tree's."""
    packing, known = neighbours.packing, neighbours.keys[:, :NEAREST]
    near, branches = (NeighbourLists(len(known), width, packing) for width in (NEAREST + _MUTUAL, _BRANCHES))
    near.keys[:, :NEAREST] = known
    for wave in waves(machine, np.full(len(known), NEAREST * 96), "candidates"):
        near.answer(points, wave, known[wave])
    heaviest_first = (HIGHEST - 1 - packing.mask - edges["weight"].view(np.int64)) & ~packing.mask
    for end, other in (edges["ends"].T, edges["ends"].T[::-1]):
        branches.send(points, end.copy(), heaviest_first | other)
    keys = np.hstack([near.keys, branches.keys])
    del near, branches
    for part in chunks(len(keys), 2**12):
        ids = keys[part] & packing.mask
        repeats = (ids[:, -_BRANCHES:, None] == ids[:, None, :-_BRANCHES]).any(axis=2)
        keys[part, -_BRANCHES:][repeats] = NONE
        keys[part] = packing.ids(keys[part])
    return keys.astype(np.int32) if points.length < 2**31 else keys
