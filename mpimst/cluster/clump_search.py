"""Neighbours for the clumps, where copies have crowded the others out of the rows' own neighbour lists.

`cluster` has the result and not the points, so a run that keeps neighbours does this, as its last stage.
"""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import HIGHEST, Array, Ints
from mpimst.arrays.hashing import Rng
from mpimst.arrays.indices import Positions, as_positions
from mpimst.base.options import Options
from mpimst.cluster.average import lists_of_first_rows, tree_of
from mpimst.cluster.clumps import NO_NEIGHBOUR, Clumps, clump_lists, near_clumps
from mpimst.cluster.links import MOST_NODES
from mpimst.geometry.points import Points
from mpimst.kdtree import boxes
from mpimst.kdtree.spanner import kd_neighbours
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.scatter import in_order
from mpimst.mpc.table import reduce_by_key
from mpimst.spanner.hierarchical_kmeans import hierarchical_kmeans
from mpimst.spanner.ivf import ivf_neighbours
from mpimst.spanner.neighbour_lists import NeighbourLists
from mpimst.spanner.placement import place
from mpimst.store.manifest import CLUMP_LINKS, CLUMPS, INDICES, Datasets

_MOST_STARVED = 1 / 32  # of neighbour lists may lose over half their entries to copies. Up to 1% do in clean text


class _Lists(NamedTuple):
    owners: Ints  # clumps, in any order
    lists: Array  # (owners, k) the nearest other clumps of each


def clump_datasets(
    machine: Machine, points: Points, options: Options, read: Datasets, distinct_lists: list[NeighbourLists]
) -> dict[str, Array]:
    """Each row's clump and each clump's nearest; or nothing, if the rows' own neighbours will do.

    distinct_lists: holds the spanner's neighbour lists, in which equal rows count once. They are taken out and freed.
    Leaves the rows of `points` in another order.
    """
    if points.length > MOST_NODES:
        return {}
    k = options.neighbours
    clumps = near_clumps(machine, tree_of(machine, points.length, options.metric, read))
    if _are_enough(machine, lists_of_first_rows(machine, clumps, read(INDICES).astype(np.int32)), clumps.total):
        return {}

    found = _lists_of_clumps(points, clumps, distinct_lists.pop(), k)
    if not _are_enough(machine, found.lists, clumps.total):
        del found
        points, lists = _search_again(machine, points, _first_positions(points, clumps), options)
        found = _lists_of_clumps(points, clumps, lists, k)
        del lists
    links = in_order(machine, found.lists, found.owners, clumps.total)
    return {CLUMPS: clumps.of_row.local, CLUMP_LINKS: links.astype(np.int64)}


def _search_again(
    machine: Machine, points: Points, first: Positions, options: Options
) -> tuple[Points, NeighbourLists]:
    """The spanner's search, in which each point counts as a duplicate of its `first`. It places the points anew."""
    rng = Rng(options.seed).derive("clumps")
    has_few_dimensions = boxes.suits(points)
    divide = boxes.divide if has_few_dimensions else hierarchical_kmeans
    placed, duplicates, ivf = place(machine, points, first, rng.derive("placement"), divide)
    del first
    assert placed.input_rows is not None  # as yet they are the positions from before
    placed.input_rows = Distributed(machine, points.input_rows_at(as_positions(placed.input_rows.local)))
    if has_few_dimensions:
        return placed, kd_neighbours(machine, placed, duplicates, options.neighbours)
    del duplicates
    return placed, ivf_neighbours(machine, placed, ivf, options.effort, options.neighbours, rng)


def _are_enough(machine: Machine, lists: Array, clumps: int) -> bool:
    is_starved = 2 * np.count_nonzero(lists != NO_NEIGHBOUR, axis=1) < min(lists.shape[1], clumps - 1)
    return bool(machine.each(is_starved.sum()).sum() <= _MOST_STARVED * clumps)


def _by_position(points: Points, of_row: Array) -> Array:
    assert points.input_rows is not None
    return Distributed(points.machine, of_row).take(points.input_rows.local)


def _first_positions(points: Points, clumps: Clumps) -> Positions:
    """For each local point, the position of its clump's first row."""
    own = np.where(_by_position(points, clumps.is_first), points.positions(), HIGHEST)
    return as_positions(reduce_by_key(points.machine, _by_position(points, clumps.of_row.local), own, np.minimum))


def _lists_of_clumps(points: Points, clumps: Clumps, found: NeighbourLists, k: int) -> _Lists:
    """From the k nearest that were `found` for each clump's first row."""
    clump_at = Distributed(points.machine, _by_position(points, clumps.of_row.local))
    is_first = _by_position(points, clumps.is_first)
    positions = found.packing.ids(found.keys[is_first, :k]).astype(np.int32)
    owners = clump_at.local[is_first]
    return _Lists(owners, clump_lists(clump_at, owners, positions))
