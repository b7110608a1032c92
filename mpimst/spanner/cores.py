"""HDBSCAN's core distances: from each point to its k-th nearest, where the point itself and every duplicate count."""

import numpy as np

from mpimst.arrays import Ints
from mpimst.arrays.indices import LocalIndices, as_positions
from mpimst.geometry.lengths import edge_lengths
from mpimst.geometry.points import Points
from mpimst.mpc.batches import batches
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.spanner.brute_force import search_all
from mpimst.spanner.neighbour_lists import NeighbourLists

_UNKNOWN = -1  # in place of a position
_BYTES_FOR_A_NEIGHBOUR = 96  # in a batch, as measured


def core_distances(machine: Machine, points: Points, found: NeighbourLists, k: int, exact: bool) -> Distributed:
    """Each point's core distance, by position, measured in float64. A few rounds for each batch.

    found: each point's nearest. The neighbour lists that are too short, or all if `exact`, are replaced by brute force.
    """
    positions = points.positions()
    multiplicity = points.multiplicities()
    every = points.local_indices_of(positions)
    kth = np.full(len(points), _UNKNOWN) if exact else _kth_neighbours(multiplicity, every, found, k)

    unresolved = every[kth == _UNKNOWN]
    search_all(machine, points, Distributed(machine, positions[unresolved]), found)
    kth[unresolved] = _kth_neighbours(multiplicity, unresolved, found, k)
    return points.alike(edge_lengths(machine, points, as_positions(np.stack([positions, kth], axis=1))))


def _kth_neighbours(multiplicity: Distributed, queries: LocalIndices, found: NeighbourLists, k: int) -> Ints:
    """For each query, the point at which the count of rows reaches k, or _UNKNOWN if its neighbour list ends first.

    multiplicity: by position, how many rows equal that point. The count starts with the query's own.
    """
    kth = np.empty(len(queries), np.int64)
    for batch in batches(multiplicity.machine, len(queries), _BYTES_FOR_A_NEIGHBOUR * k, "counting neighbours"):
        itself = multiplicity.start + queries[batch, None]
        nearest = np.hstack([itself, found.packing.ids(found.keys[queries[batch], : k - 1])])
        counts = np.where(nearest < 0, 0, multiplicity.take(nearest.clip(0).ravel()).reshape(nearest.shape))
        is_enough = counts.cumsum(axis=1) >= k
        kth[batch] = np.where(is_enough[:, -1], nearest[np.arange(len(nearest)), is_enough.argmax(axis=1)], _UNKNOWN)
    return kth
