"""HDBSCAN's core distances: from each point to its k-th nearest, where the point itself and every duplicate count."""

import numpy as np

from mpimst.arrays import Ints
from mpimst.arrays.indices import LocalIndices, Positions, as_local_indices, as_positions
from mpimst.geometry.points import Points, edge_lengths
from mpimst.mpc.batches import batches
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.table import reduce_by_key
from mpimst.spanner.brute_force import search_all
from mpimst.spanner.neighbour_lists import NeighbourLists

_UNKNOWN = -1  # in place of a position
_BYTES_FOR_A_NEIGHBOUR = 96  # in a batch, as measured


def core_distances(
    machine: Machine, points: Points, first: Positions, found: NeighbourLists, k: int, exact: bool
) -> Distributed:
    """Each point's core distance, by position, measured in float64. A few rounds for each batch.

    first: for each local point, the first point that equals it.
    found: each distinct point's nearest among the distinct points. The neighbour lists that are too short, or all if
        `exact`, are replaced by brute force.
    """
    positions = points.positions()
    distinct = as_local_indices(np.flatnonzero(first == positions))
    multiplicity = Distributed(machine, reduce_by_key(machine, first, np.ones(len(first), np.int64), np.add))
    kth = np.full(len(distinct), _UNKNOWN) if exact else _kth_neighbours(multiplicity, distinct, found, k)

    unresolved = distinct[kth == _UNKNOWN]
    search_all(machine, points, distinct, Distributed(machine, positions[unresolved]), found)
    kth[kth == _UNKNOWN] = _kth_neighbours(multiplicity, unresolved, found, k)

    cores = np.zeros(len(positions))
    cores[distinct] = edge_lengths(machine, points, as_positions(np.stack([positions[distinct], kth], axis=1)))
    return Distributed(machine, Distributed(machine, cores).take(first))  # a duplicate has its first point's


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
