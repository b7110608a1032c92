"""The neighbour graph that a result keeps: each row's k nearest other rows, among which equal rows count.

The search knows only the distinct points. Here each of those is expanded into all the rows that equal it, the distances
are measured in full, and positions become input rows again.
"""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Floats, Ints, records
from mpimst.arrays.indices import InputRows, LocalIndices, Positions, as_input_rows, as_local_indices, as_positions
from mpimst.geometry.distances import lengths
from mpimst.geometry.points import Points, edge_lengths
from mpimst.mpc.batches import batches, ghost_bytes
from mpimst.mpc.distributed import Distributed, Ghosts
from mpimst.mpc.machine import Machine
from mpimst.mpc.permutation import permute
from mpimst.mpc.scatter import Scatter
from mpimst.mpc.shares import Shape
from mpimst.mpc.sort import sort
from mpimst.spanner import brute_force
from mpimst.spanner.neighbour_lists import NeighbourLists

_SHORT_CHORD = 0.03  # from here on, unit rows in float32 give 1 - cos to a relative 1e-5

# Bytes, as measured with the least batches.
_BYTES_FOR_A_POINT = 160
_BYTES_FOR_A_NEIGHBOUR = 18  # of which its index and its distance take 16
_BYTES_IN_A_BATCH = 96  # for a neighbour


class NeighbourGraph(NamedTuple):
    """Two arrays of (this rank's share of the input rows, k), nearest first."""

    indices: InputRows
    distances: Floats  # in the run's metric


class _Copies:
    """For each distinct point, the later rows that equal it. Four rounds."""

    def __init__(self, machine: Machine, points: Points, first: Positions) -> None:
        positions = points.positions()
        copies = sort(machine, records(first=first, position=positions)[first != positions], "first")
        self._positions = Distributed(machine, copies["position"].copy())  # the copies of one point are a run

        # A run may span several ranks. Each tells the point's owner of its piece.
        firsts, offsets, counts = np.unique(copies["first"], return_index=True, return_counts=True)
        runs = records(first=firsts, start=self._positions.start + offsets, count=counts)
        runs = Scatter(machine, runs, points.owner(firsts)).rows
        starts = np.full(len(positions), self._positions.length)
        sizes = np.ones(len(positions), np.int64)
        np.minimum.at(starts, runs["first"] - points.start, runs["start"])
        np.add.at(sizes, runs["first"] - points.start, runs["count"])
        self._starts = Distributed(machine, starts)  # by position, where its run begins in `_positions`
        self._sizes = Distributed(machine, sizes)  # by position, its copies and itself

    def expand(self, nearest: Ints) -> Ints:
        """In each row of distinct points, follow each point by its copies, and cut the row to the width that it had.

        -1 stands for no point, before and after.
        """
        if not self._positions.length:
            return nearest
        width = nearest.shape[1]
        sizes = np.where(nearest < 0, width, self._sizes.take(nearest.clip(0).ravel()).reshape(-1, width))
        columns_taken = np.diff(sizes.cumsum(axis=1).clip(max=width), axis=1, prepend=0).ravel()
        expanded = nearest.ravel().repeat(columns_taken)
        # 0 for the point itself, and then 1, 2, ... for its copies.
        copy_number = np.arange(len(expanded)) - (columns_taken.cumsum() - columns_taken).repeat(columns_taken)
        copies = np.flatnonzero((copy_number > 0) & (expanded >= 0))
        expanded[copies] = self._positions.take(self._starts.take(expanded[copies]) + copy_number[copies] - 1)
        return expanded.reshape(-1, width)


def neighbour_graph(
    machine: Machine, points: Points, first: Positions, found: NeighbourLists, k: int
) -> NeighbourGraph:
    """The graph, in the order of the input. There must be more than k points. A few rounds for each batch.

    first: for each local point, the first point that equals it.
    found: at least k wide, each distinct point's nearest distinct points. Brute force fills those that are too short.
    """
    indices = _nearest_rows(machine, points, first, found, k)  # positions, until each batch is translated
    distances = np.empty(indices.shape)
    positions = points.positions()
    for batch in batches(
        machine, len(positions), k * (ghost_bytes(points) + _BYTES_IN_A_BATCH), "measuring neighbours"
    ):
        measured = distances_to(machine, points, positions[batch], indices[batch])
        order = np.argsort(measured, axis=1, kind="stable")
        distances[batch] = np.take_along_axis(measured, order, axis=1)
        indices[batch] = np.take_along_axis(indices[batch], order, axis=1)
        indices[batch] = points.input_rows_at(as_positions(indices[batch]))
    if points.input_rows is not None:
        permute(points, points.input_rows.local, [indices, distances])
    return NeighbourGraph(as_input_rows(indices), distances)


def distances_to(machine: Machine, points: Points, origins: Ints, others: Ints) -> Floats:
    """From each of `origins` to its row of `others`, in the metric. The caller keeps them to one batch.

    Both index `points` as they stand: by position if they have been placed, and else by input row.
    """
    ends = as_positions(np.stack([origins.repeat(others.shape[1]), others.ravel()], axis=1))
    ghosts = Ghosts(points, *points.localized(ends.ravel()))
    with ghosts.rows() as store:
        found = lengths(store, ghosts.places)
    if points.is_cosine:  # short chords are measured again, from the original rows
        short = np.flatnonzero(found < _SHORT_CHORD)
        found[short] = edge_lengths(machine, points, ends[short])
    return points.costs(found).reshape(others.shape)


def _nearest_rows(machine: Machine, points: Points, first: Positions, found: NeighbourLists, k: int) -> Ints:
    """(local points, k) positions of each one's nearest others, with equal rows among them."""
    positions = points.positions()
    copies = _Copies(machine, points, first)
    distinct = as_local_indices(np.flatnonzero(first == positions))
    cost = (k + 1) * _BYTES_IN_A_BATCH
    found = found.nearest(k)
    expanded = Distributed(machine, np.empty((len(positions), k + 1), np.int64))  # a distinct point, and k more

    def expand(queries: LocalIndices) -> None:
        for batch in batches(machine, len(queries), cost, "listing neighbours"):
            some = queries[batch]
            nearest = np.column_stack([positions[some], found.packing.ids(found.keys[some])])
            expanded.local[some] = copies.expand(nearest)

    expand(distinct)
    too_short = distinct[expanded.local[distinct, -1] < 0]
    brute_force.search_all(machine, points, distinct, Distributed(machine, positions[too_short]), found)
    expand(too_short)

    indices = found.keys  # the keys have served, so their room is used again
    indices[:] = expanded.local[:, 1:]
    # A duplicate takes the k + 1 of its first point, without itself, or without the last if it is not among them.
    duplicates = np.flatnonzero(first != positions)
    for batch in batches(machine, len(duplicates), cost, "listing the neighbours of equal rows"):
        some = duplicates[batch]
        shared = expanded.take(first[some])
        is_past_itself = np.logical_or.accumulate(shared == positions[some, None], axis=1)[:, :-1]
        indices[some] = np.where(is_past_itself, shared[:, 1:], shared[:, :-1])
    return indices


def memory_need(shape: Shape, k: int) -> int:
    """Bytes, the graph itself included."""
    return shape.share * (_BYTES_FOR_A_POINT + _BYTES_FOR_A_NEIGHBOUR * k) + brute_force.memory_need(shape)
