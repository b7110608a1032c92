"""Neighbours for the clumps, where copies have crowded the others out of the rows' own neighbour lists.

`cluster` has the result and not the points, so a run that keeps neighbours does this, as its last stage.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Array, Bools, Ints, chunks
from mpimst.arrays.hashing import Rng
from mpimst.arrays.indices import as_input_rows, narrowest_index
from mpimst.arrays.store import RowStore
from mpimst.base.options import Options
from mpimst.cluster.clumps import NO_NEIGHBOUR, Clumps, RowTree, clump_lists, near_clumps, row_tree
from mpimst.cluster.links import MOST_NODES
from mpimst.geometry.points import Points
from mpimst.kdtree import boxes
from mpimst.kdtree import spanner as kd
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.scatter import in_order
from mpimst.mpc.shares import Shape
from mpimst.spanner import ivf
from mpimst.spanner.hierarchical_kmeans import hierarchical_kmeans
from mpimst.spanner.neighbour_lists import KEY_BYTES
from mpimst.spanner.placement import IvfIndex, move
from mpimst.spanner.tuning import Tuning
from mpimst.store.manifest import CLUMP_LINKS, CLUMPS, DISTANCES, EDGES, INDICES, WEIGHTS
from mpimst.store.result import Dataset, as_store, as_stored

_MOST_STARVED = 1 / 32  # of neighbour lists may lose over half their entries to copies. Up to 1% do in clean text
_ROWS_AT_ONCE = 2**12  # in a temporary array

# Bytes, as measured with the least batches.
_BYTES_TO_FIND_CLUMPS = 170  # for a point, beside the tree
_BYTES_FOR_A_LINK = 16  # of a clump: as a position and as a clump, or as it is sent and put in order


class _Lists(NamedTuple):
    owners: Ints  # clumps, in any order
    lists: Array  # (owners, k) the nearest other clumps of each


def clump_datasets(
    machine: Machine, points: Points, options: Options, datasets: Mapping[str, Dataset], nearest: list[RowStore]
) -> dict[str, Dataset]:
    """Each row's clump and each clump's nearest; or nothing, if the rows' own neighbours will do.

    nearest: holds each local point's nearest, among which equal rows count once. They are taken out and freed.
    May use the rows of `points` up.
    """
    if points.total > MOST_NODES:
        return {}
    clumps = near_clumps(machine, _tree(machine, options, datasets))
    if clumps.total == points.total or _rows_have_enough(clumps, as_store(datasets[INDICES])):
        return {}

    input_rows = points.input_rows_at(points.positions())
    clump_at = points.alike(clumps.of_row.take(input_rows))
    is_first = clumps.of_row.alike(clumps.is_first).take(input_rows)
    del input_rows
    points.numbering = None  # nothing needs it any more, and the second search needs its room
    owners = clump_at.local[is_first]
    found = _Lists(owners, clump_lists(clump_at, owners, _chosen_rows(nearest.pop(), is_first)))
    del owners
    if not _are_enough(machine, found.lists, clumps.total):
        del found
        rng = Rng(options.seed).derive("clumps")
        divide = boxes.divide if boxes.suits(points) else hierarchical_kmeans
        firsts, index, _, sources = move(machine, points, points.positions()[is_first], rng.derive("placement"), divide)
        clump_at = firsts.alike(clump_at.take(sources))
        del is_first, sources, _
        found = _search_again(firsts, None if divide is boxes.divide else index, clump_at, options, rng)
    return {CLUMPS: clumps.of_row.local, CLUMP_LINKS: in_order(machine, found.lists, found.owners, clumps.total)}


def _tree(machine: Machine, options: Options, datasets: Mapping[str, Dataset]) -> RowTree:
    """As `cluster` would read it from the result."""
    indices = as_store(datasets[INDICES])
    distances = as_store(datasets[DISTANCES])
    neighbours = ((as_input_rows(as_stored(indices.read(part))), block) for part, block in distances.blocks())
    weights = as_store(datasets[WEIGHTS]).read()
    lengths = np.sqrt(2 * weights) if options.metric == "cosine" else weights
    return row_tree(machine, len(indices), as_input_rows(as_store(datasets[EDGES]).read()), lengths, neighbours)


def _rows_have_enough(clumps: Clumps, indices: RowStore) -> bool:
    lists = clump_lists(clumps.of_row, clumps.of_row.local[clumps.is_first], _chosen_rows(indices, clumps.is_first))
    return _are_enough(clumps.of_row.machine, lists, clumps.total)


def _chosen_rows(store: RowStore, is_chosen: Bools) -> Array:
    return store.take(np.flatnonzero(is_chosen))


def _search_again(firsts: Points, index: IvfIndex | None, clump_at: Distributed, options: Options, rng: Rng) -> _Lists:
    """The spanner's search, among the clumps' first points alone. Without an `index` it is by a k-d tree."""
    if index is None:
        found = kd.kd_neighbours(firsts.machine, firsts, options.neighbours)
    else:
        found = ivf.ivf_neighbours(firsts.machine, firsts, index, options.effort, options.neighbours, rng)
    positions = np.empty(found.keys.shape, np.int32)
    for part in chunks(len(positions), _ROWS_AT_ONCE):
        positions[part] = found.packing.ids(found.keys[part])
    del found
    return _Lists(clump_at.local, clump_lists(clump_at, clump_at.local, positions))


def _are_enough(machine: Machine, lists: Array, clumps: int) -> bool:
    is_starved = 2 * np.count_nonzero(lists != NO_NEIGHBOUR, axis=1) < min(lists.shape[1], clumps - 1)
    return bool(machine.each(is_starved.sum()).sum() <= _MOST_STARVED * clumps)


def memory_need(shape: Shape, options: Options) -> int:
    """Bytes beside the result's datasets and the `nearest`, whose room the second search has too."""
    k = options.neighbours
    freed = 0 if shape.spills else shape.share * k * np.dtype(narrowest_index(shape.n)).itemsize
    search = ivf.memory_need(shape, Tuning(options.effort, k, neighbours_only=True), k)
    if shape.d <= boxes.MOST_DIMENSIONS:
        search = max(search, kd.memory_need(shape, k) + shape.share * k * KEY_BYTES)
    return max(shape.share * _BYTES_TO_FIND_CLUMPS, max(search, shape.share * k * _BYTES_FOR_A_LINK) - freed)
