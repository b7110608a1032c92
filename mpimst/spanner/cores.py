"""Core distances: from each point to the K-th nearest, where the point itself and every duplicate count."""

import numpy as np

from mpimst.arrays import Ints
from mpimst.geometry.points import Points, edge_lengths
from mpimst.mpc.batches import batches
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.table import reduce_by_key
from mpimst.spanner.brute_force import search_all
from mpimst.spanner.neighbour_lists import NeighbourLists


def core_distances(
    machine: Machine, points: Points, first: Ints, found: NeighbourLists, k: int, exact: bool
) -> Distributed:
    """`first` is the first row that equals each local one, and `found` has the spanner's nearest among those.

    The lists that are too short, or all if `exact`, are filled by brute force.
    """
    own = points.ids()
    distinct = np.flatnonzero(first == own)
    copies = Distributed(machine, reduce_by_key(machine, first, np.ones(len(first), np.int64), np.add))
    kth = np.full(len(distinct), -1) if exact else _kth(copies, distinct, found, k)
    doubtful = distinct[kth < 0]
    search_all(machine, points, distinct, Distributed(machine, own[doubtful]), found)
    kth[kth < 0] = _kth(copies, doubtful, found, k)
    cores = np.zeros(len(own))
    cores[distinct] = edge_lengths(machine, points, np.stack([own[distinct], kth], 1))
    return Distributed(machine, Distributed(machine, cores).take(first))


def _kth(copies: Distributed, rows: Ints, found: NeighbourLists, k: int) -> Ints:
    """The neighbour of each of these local rows with whose copies it has k; -1 if its list ends first."""
    kth = np.empty(len(rows), np.int64)
    for batch in batches(copies.machine, len(rows), 96 * k, "counting neighbours"):
        ids = np.hstack([copies.start + rows[batch, None], found.packing.ids(found.keys[rows[batch], : k - 1])])
        counts = np.where(ids < 0, 0, copies.take(ids.clip(0).ravel()).reshape(ids.shape))
        enough = counts.cumsum(axis=1) >= k
        kth[batch] = np.where(enough[:, -1], ids[np.arange(len(ids)), enough.argmax(axis=1)], -1)
    return kth
