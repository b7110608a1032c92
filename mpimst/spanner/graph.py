"""The neighbour graph that a result keeps: each row's k nearest other rows, among which equal rows count.

The search knows only the distinct points. Here each of those is expanded into all the rows that equal it, the distances
are measured in full, and positions become input rows again.
"""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Array, Floats, Ints, chunks, records
from mpimst.arrays.indices import as_positions, narrowest_index
from mpimst.arrays.store import RowStore
from mpimst.geometry.lengths import distances_to
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.points import Points
from mpimst.mpc.batches import batches
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.scatter import Scatter
from mpimst.mpc.shares import Shape
from mpimst.mpc.sort import sort
from mpimst.spanner import brute_force
from mpimst.spanner.neighbour_lists import NeighbourLists
from mpimst.spanner.neighbourhood import Neighbourhood

NO_POINT = -1
_ROWS_AT_ONCE = 2**12  # in a temporary array

# Bytes, as measured with the least batches.
_BYTES_TO_LIST = 72  # for a point: the tables of `_EqualRows`, and the work of making them
_BYTES_IN_A_BATCH = 96  # for a neighbour
_DISTANCE_BYTES = np.dtype(np.float64).itemsize


class NeighbourGraph(NamedTuple):
    """Two stores of (this rank's share of the input rows, k), nearest first."""

    indices: RowStore  # input rows, in 32 bits if they fit
    distances: RowStore  # in the run's metric


class _EqualRows:
    """For each point, the input rows that it stands for: its own, and then its duplicates'. Up to nine rounds."""

    def __init__(self, points: Points) -> None:
        assert points.numbering is not None
        machine = points.machine
        index_type = narrowest_index(points.total)
        first = points.numbering.first_of_duplicate
        copies = sort(machine, records(first=first.local, row=points.input_rows_at(as_positions(first.ids()))), "first")
        self._copies = Distributed(machine, copies["row"].astype(index_type))  # those of one point are a run

        # By position: the point's own row, how many rows it stands for, and where its run begins in `_copies`.
        self._table = points.alike(np.ones((len(points), 3), index_type))
        own_row, size, start = self._table.local.T  # views
        own_row[:] = points.input_rows_at(points.positions())
        start[:] = self._copies.length
        # A run may span several ranks. Each tells the point's owner of its piece.
        firsts, offsets, counts = np.unique(copies["first"], return_index=True, return_counts=True)
        runs = records(first=firsts, start=self._copies.start + offsets, count=counts)
        runs = Scatter(machine, runs, points.owner(firsts)).rows
        np.minimum.at(start, runs["first"] - points.start, runs["start"].astype(index_type))
        np.add.at(size, runs["first"] - points.start, runs["count"].astype(index_type))

    def expand(self, nearest: Ints) -> tuple[Ints, Ints]:
        """From rows of points, as many of the input rows that they stand for; and for each, its point's column."""
        width = nearest.shape[1]
        own_rows, sizes, starts = self._table.take(nearest.ravel()).T
        if not self._copies.length:
            return own_rows.reshape(nearest.shape), np.broadcast_to(np.arange(width), nearest.shape)
        taken = np.diff(sizes.reshape(-1, width).cumsum(axis=1).clip(max=width), axis=1, prepend=0).ravel()
        entries = np.arange(nearest.size).repeat(taken)
        copy_number = np.arange(nearest.size) - (taken.cumsum() - taken)[entries]  # 0 for the point's own row
        rows = own_rows[entries]
        copies = np.flatnonzero(copy_number)
        rows[copies] = self._copies.take(starts[entries[copies]] + copy_number[copies] - 1)
        return rows.reshape(nearest.shape), (entries % width).reshape(nearest.shape)


def nearest_points(machine: Machine, found: Neighbourhood, k: int) -> RowStore:
    """(local points, k): the positions of each one's nearest, which with all duplicates make k other rows.

    A list that is too short for that is filled by brute force. One that is short all the same ends in NO_POINT.
    """
    points = found.points
    lists = found.lists()
    short = np.flatnonzero(lists.keys[:, k - 1] == NONE)
    if machine.any(len(short) > 0):
        brute_force.search_all(machine, points, Distributed(machine, _too_short(points, lists, short, k)), lists)
    nearest = machine.new_store((len(points), k), narrowest_index(points.total))
    for part in chunks(len(points), _ROWS_AT_ONCE):
        nearest.write(part.start, lists.packing.ids(lists.keys[part, :k]))
    return nearest


def _too_short(points: Points, lists: NeighbourLists, short: Ints, k: int) -> Ints:
    """The positions of those of the local points `short` that have found fewer than k other rows."""
    multiplicity = points.multiplicities()
    rows_found = multiplicity.local[short] - 1
    for batch in batches(points.machine, len(short), k * _BYTES_IN_A_BATCH):
        nearest = lists.packing.ids(lists.keys[short[batch], :k])
        rows_found[batch] += np.where(nearest == NO_POINT, 0, multiplicity.take(nearest.clip(0))).sum(axis=1)
    return points.start + short[rows_found < k]


def neighbour_graph(machine: Machine, points: Points, nearest: RowStore) -> NeighbourGraph:
    """From `nearest_points`. There must be more than k input rows. A few rounds for each batch.

    Equal rows have the same distances, so only the distinct points' are measured.
    """
    rows, distances = _lists_of_points(points, nearest)
    # One table after the other, so that only one is held twice.
    distances_by_row = _distances_by_row(points, points.alike(distances))
    del distances
    return NeighbourGraph(_indices_by_row(points, points.alike(rows)), distances_by_row)


def _lists_of_points(points: Points, nearest: RowStore) -> tuple[Array, Floats]:
    """For each local point: its own input row and its k nearest others, and the distances to those k."""
    k = nearest.shape[1]
    lists = np.empty((len(points), k + 1), nearest.dtype)
    lists[:, 0] = points.positions()
    for part, others in nearest.blocks():
        lists[part, 1:] = np.where(others == NO_POINT, lists[part, :1], others)
    distances = distances_to(points, lists)

    equal_rows = _EqualRows(points)
    for batch in batches(points.machine, len(points), (k + 1) * _BYTES_IN_A_BATCH, "listing neighbours"):
        # A point comes first in its own list. Where it stands for no point it comes last, and is not reached.
        measured = np.where(lists[batch] == lists[batch, :1], np.inf, np.pad(distances[batch], ((0, 0), (1, 0))))
        measured[:, 0] = 0
        order = np.argsort(measured, axis=1, kind="stable")
        lists[batch], columns = equal_rows.expand(np.take_along_axis(lists[batch], order, axis=1))
        distances[batch] = np.take_along_axis(measured, np.take_along_axis(order, columns[:, 1:], axis=1), axis=1)
    return lists, distances


def _distances_by_row(points: Points, distances: Distributed) -> RowStore:
    assert points.numbering is not None
    point_of_row = points.numbering.point_of_row
    by_row = points.machine.new_store((len(point_of_row), distances.local.shape[1]), np.float64)
    for batch in batches(points.machine, len(by_row), 2 * distances.row_bytes + _BYTES_IN_A_BATCH):
        by_row.write(batch.start, distances.take(point_of_row[batch]))
    return by_row


def _indices_by_row(points: Points, lists: Distributed) -> RowStore:
    """A row takes the k + 1 of its point without itself, or without the last if it is not among them."""
    assert points.numbering is not None
    machine = points.machine
    point_of_row = Distributed(machine, points.numbering.point_of_row)
    by_row = machine.new_store((len(point_of_row), lists.local.shape[1] - 1), lists.local.dtype)
    for batch in batches(machine, len(by_row), 4 * lists.row_bytes + _BYTES_IN_A_BATCH):
        shared = lists.take(point_of_row.local[batch])
        own_rows = point_of_row.start + np.arange(batch.start, batch.stop)
        is_past_itself = np.logical_or.accumulate(shared == own_rows[:, None], axis=1)[:, :-1]
        by_row.write(batch.start, np.where(is_past_itself, shared[:, 1:], shared[:, :-1]))
    return by_row


def graph_bytes(shape: Shape, k: int) -> int:
    """That the finished graph and the `nearest_points` hold."""
    index_bytes = np.dtype(narrowest_index(shape.n)).itemsize
    return 0 if shape.spills else shape.share * k * (2 * index_bytes + _DISTANCE_BYTES)


def memory_need(shape: Shape, k: int) -> int:
    """Bytes, with the `nearest_points` and the graph itself."""
    index_bytes = np.dtype(narrowest_index(shape.n)).itemsize
    lists = shape.share * (index_bytes * (k + 1) + _DISTANCE_BYTES * k)  # of the points
    to_list = shape.share * _BYTES_TO_LIST
    if shape.spills:
        return lists + to_list
    return lists + shape.share * k * index_bytes + max(to_list, shape.share * k * _DISTANCE_BYTES)
