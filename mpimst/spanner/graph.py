"""The neighbour graph that a result keeps: each row's K nearest other rows, among which equal rows count."""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Floats, Ints, records
from mpimst.arrays.indices import as_positions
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
_BYTES_FOR_A_POINT, _BYTES_FOR_A_NEIGHBOUR = 160, 18
_BYTES_IN_A_BATCH = 96  # for a neighbour


class NeighbourGraph(NamedTuple):
    """K columns for each of a rank's share of the input's rows, nearest first."""

    indices: Ints
    distances: Floats  # in the run's metric


class _Copies:
    """The rows that repeat an earlier one, in the order of that. Four rounds."""

    def __init__(self, machine: Machine, points: Points, first: Ints) -> None:
        ids = points.ids()
        repeats = sort(machine, records(first=first, id=ids)[first != ids], "first")
        self._ids = Distributed(machine, repeats["id"].copy())
        firsts, places, counts = np.unique(repeats["first"], return_index=True, return_counts=True)
        told = records(first=firsts, start=self._ids.start + places, count=counts)
        told = Scatter(machine, told, points.owner(firsts)).rows
        starts, sizes = np.full(len(ids), self._ids.length), np.ones(len(ids), np.int64)
        np.minimum.at(starts, told["first"] - points.start, told["start"])
        np.add.at(sizes, told["first"] - points.start, told["count"])
        self._starts, self._sizes = Distributed(machine, starts), Distributed(machine, sizes)

    def spelled_out(self, distinct: Ints) -> Ints:
        """Lists of distinct rows, as wide again with each row followed by its copies. -1 where a list runs out."""
        if not self._ids.length:
            return distinct
        width = distinct.shape[1]
        sizes = np.where(distinct < 0, width, self._sizes.take(distinct.clip(0).ravel()).reshape(-1, width))
        taken = np.diff(sizes.cumsum(axis=1).clip(max=width), axis=1, prepend=0).ravel()
        ids = distinct.ravel().repeat(taken)
        copy = np.arange(len(ids)) - (taken.cumsum() - taken).repeat(taken)
        later = np.flatnonzero((copy > 0) & (ids >= 0))
        ids[later] = self._ids.take(self._starts.take(ids[later]) + copy[later] - 1)
        return ids.reshape(-1, width)


def neighbour_graph(machine: Machine, points: Points, first: Ints, found: NeighbourLists, k: int) -> NeighbourGraph:
    """`first` is the first row that equals each local one, and `found` has at least k places for each of those.

    There must be more than k points. Lists that are too short are filled by brute force. A few rounds for each batch.
    """
    indices = _nearest_rows(machine, points, first, found, k)
    distances, ids = np.empty(indices.shape), points.ids()
    for batch in batches(machine, len(ids), k * (ghost_bytes(points) + _BYTES_IN_A_BATCH), "measuring neighbours"):
        measured = distances_to(machine, points, ids[batch], indices[batch])
        order = np.argsort(measured, axis=1, kind="stable")
        indices[batch], distances[batch] = (np.take_along_axis(some, order, 1) for some in (indices[batch], measured))
        indices[batch] = points.input_rows_at(as_positions(indices[batch]))
    if points.input_rows is not None:
        permute(points, points.input_rows.local, [indices, distances])
    return NeighbourGraph(indices, distances)


def distances_to(machine: Machine, points: Points, ids: Ints, others: Ints) -> Floats:
    """From each of `ids` to its row of `others`, in the metric. The caller keeps them to one batch."""
    ends = np.stack([ids.repeat(others.shape[1]), others.ravel()], axis=1)
    ghosts = Ghosts(points, *points.localized(ends.ravel()))
    with ghosts.rows() as store:
        found = lengths(store, ghosts.places)
    if points.is_cosine:
        short = np.flatnonzero(found < _SHORT_CHORD)
        found[short] = edge_lengths(machine, points, as_positions(ends[short]))
    return points.costs(found).reshape(others.shape)


def _nearest_rows(machine: Machine, points: Points, first: Ints, found: NeighbourLists, k: int) -> Ints:
    ids, copies = points.ids(), _Copies(machine, points, first)
    distinct = np.flatnonzero(first == ids)
    cost = (k + 1) * _BYTES_IN_A_BATCH
    found = NeighbourLists.of(found.keys[:, :k].copy(), found.packing)
    listed = Distributed(machine, np.empty((len(ids), k + 1), np.int64))  # each row itself, and k more

    def spell_out(rows: Ints) -> None:
        for batch in batches(machine, len(rows), cost, "listing neighbours"):
            nearest = np.column_stack([ids[rows[batch]], found.packing.ids(found.keys[rows[batch]])])
            listed.local[rows[batch]] = copies.spelled_out(nearest)

    spell_out(distinct)
    short = distinct[listed.local[distinct, -1] < 0]
    brute_force.search_all(machine, points, distinct, Distributed(machine, ids[short]), found)
    spell_out(short)

    indices, repeats = found.keys, np.flatnonzero(first != ids)  # the keys have served
    indices[:] = listed.local[:, 1:]
    for batch in batches(machine, len(repeats), cost, "listing the neighbours of equal rows"):
        rows = repeats[batch]
        shared = listed.take(first[rows])
        past_itself = np.logical_or.accumulate(shared == ids[rows, None], axis=1)[:, :-1]
        indices[rows] = np.where(past_itself, shared[:, 1:], shared[:, :-1])
    return indices


def memory_need(shape: Shape, k: int) -> int:
    """The graph itself included, which is 16 bytes for a neighbour."""
    return shape.share * (_BYTES_FOR_A_POINT + _BYTES_FOR_A_NEIGHBOUR * k) + brute_force.memory_need(shape)
