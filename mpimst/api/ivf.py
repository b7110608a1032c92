"""The index that a fitted model keeps, and the search of it for new rows.

A query probes its nearest IVF lists, which are made as the spanner's are. From the best of their members it walks the
fit's neighbour graph, which finds the rest with far fewer probes. The search runs in the caller's process, and
needs no MPI.
"""

from typing import Any, NamedTuple

import numpy as np

from mpimst.api.embedded import embedded
from mpimst.arrays import Array, Floats, Ints, Resident, Selection, bounds, chunks, order_by, pieces, ranges
from mpimst.arrays.hashing import Rng
from mpimst.arrays.indices import as_local_indices
from mpimst.base.options import Options
from mpimst.geometry.distances import as_bytes, gather, lengths, working_type
from mpimst.geometry.groups import Members, aligned, padded_width, side_of
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.quantized import compare
from mpimst.geometry.walk_loops import walk

KD_TREE_DIMENSIONS = 15  # at most; this is where scikit-learn turns to brute force too
_FEWEST_ROWS = 2**14  # below which an exact search is quick enough
_TYPES = (
    np.float16,
    np.float32,
    np.float64,
    np.int8,
    np.uint8,
    np.int16,
    np.int32,
)  # which kernels read as they are
GRAPH_NEIGHBOURS = 15
_REVERSE_NEIGHBOURS = 15  # of a row, at most
_SPARE_CANDIDATES = 16  # on a query's list, beyond those that are wanted. A walk goes on from them too
_RECALL = 0.93  # of the sample, for which nprobe is chosen
_SAMPLE = 500  # rows
_FIRST_PROBES = 4  # that are searched before the others, to narrow each query's radius
_LEAST_PROBES = 16
_PROBES_AT_ONCE = 2**22
_VALUES_AT_ONCE = 2**22  # in a temporary array
_FARTHEST = 1e6  # of a query from the centre, in units. Beyond that float32 cannot tell the centroids apart


class InvertedFile(NamedTuple):
    """Under the cosine it is of unit rows. Pickled estimators hold these fields by name."""

    is_cosine: bool
    centre: Floats
    unit: float  # the centroids are offsets from the centre, in this unit
    centroids: Array  # (lists, d) float32
    squared_norms: Array  # of the centroids
    members: Ints  # the fitted rows, list after list
    starts: Ints  # of each list among those, and then their count
    graph: Array  # (fitted rows, width) int32: the neighbours and reverse neighbours of each, padded with -1
    nprobe: int

    @property
    def batch_size(self) -> int:
        """Each batch reads and quantizes all the lists that it probes, so a large one pays."""
        return max(min(_PROBES_AT_ONCE // self.nprobe, _VALUES_AT_ONCE // len(self.centre)), 1)

    def suits(self, queries: Array) -> bool:
        return bool(np.abs(queries - self.centre).max() <= _FARTHEST * self.unit)

    def nearest(self, fitted: Array, queries: Array, k: int, own_rows: Ints | None = None) -> Ints:
        """(queries, k) fitted rows. The queries are floats, and under the cosine unit rows.

        own_rows: if the queries are fitted rows, which. Each is then searched for as if it were not there.
        """
        ids = ~np.arange(len(queries)) if own_rows is None else own_rows  # the kernels skip a row of the query's id
        mask = (1 << len(fitted).bit_length()) - 1
        keys = np.full((len(queries), k + _SPARE_CANDIDATES), NONE)
        every = Members.of(np.ascontiguousarray(queries), keys)._replace(ids=ids)
        probes = self._nearest_lists(queries)
        for tier in (probes[:, :_FIRST_PROBES], probes[:, _FIRST_PROBES:]):
            self._probe(fitted, every, tier, mask)

        store = _selected(fitted, ids[:0], self.is_cosine).store
        width = self.graph.shape[1]
        rows = aligned(working_type(store), 1 + width, padded_width(fitted.shape[1]))
        stamps = np.zeros(len(fitted), np.int32)
        walk(side_of(every), as_bytes(store), self.graph, mask, stamps, np.empty(width, np.int64), rows)
        return keys[:, :k] & mask

    def _nearest_lists(self, queries: Array) -> Ints:
        """(queries, nprobe), nearest first."""
        count = self.nprobe
        found = np.empty((len(queries), count), np.int64)
        for part in chunks(len(queries), _VALUES_AT_ONCE // len(self.centroids)):
            squares = ((queries[part] - self.centre) * (-2 / self.unit)).astype(np.float32) @ self.centroids.T
            squares += self.squared_norms
            lists = np.argpartition(squares, count - 1, axis=1)[:, :count]
            found[part] = np.take_along_axis(lists, np.take_along_axis(squares, lists, axis=1).argsort(axis=1), axis=1)
        return found

    def _probe(self, fitted: Array, queries: Members, probes: Ints, mask: int) -> None:
        """Push the members of each query's `probes` to its neighbour list."""
        by_list = as_local_indices(order_by(probes.ravel()) // max(probes.shape[1], 1))
        query_counts = np.bincount(probes.ravel())
        lists = np.flatnonzero(query_counts)
        sizes = np.diff(self.starts)[lists]
        members = self.members[ranges(self.starts[lists], sizes)]
        rows = Selection(queries.rows.store, by_list)
        query_side = Members(rows, queries.ids[by_list], query_counts[lists], queries.neighbour_lists)
        compare(query_side, Members(_selected(fitted, members, self.is_cosine), members, sizes), mask)


def wants_an_index(shape: tuple[int, ...], dtype: np.dtype[Any]) -> bool:
    """Else an exact search suits the rows better."""
    return shape[0] >= _FEWEST_ROWS and shape[1] > KD_TREE_DIMENSIONS and dtype in _TYPES


def inverted_file(rows: Array, neighbours: Ints, k: int, options: Options) -> InvertedFile | None:
    """For searches of the k nearest, given the rows' own `neighbours`. None if far outliers would spoil it."""
    rng = Rng(options.seed).derive("inverted file")
    is_cosine = options.metric == "cosine"
    list_of_row = np.unique_inverse(_assigned(rows, options, rng)).inverse_indices
    members = order_by(list_of_row)
    sizes = np.bincount(list_of_row)
    starts = bounds(sizes)
    lists = (gather(_selected(rows, some, is_cosine)) for some in pieces(members, sizes))
    means = np.array([of_list.mean(axis=0, dtype=float) for of_list in lists])
    centre = np.median(means, axis=0)
    unit = float(np.median(np.abs(means - centre).max(axis=1)))
    if np.abs(means - centre).max() >= _FARTHEST * unit:
        return None
    centroids = ((means - centre) / unit).astype(np.float32)
    graph = _with_reverse(neighbours[:, :GRAPH_NEIGHBOURS].astype(np.int32))
    squared_norms = np.vecdot(centroids, centroids)
    index = InvertedFile(is_cosine, centre, unit, centroids, squared_norms, members, starts, graph, nprobe=len(sizes))
    return _autotuned(index, rows, k, rng)


def _autotuned(index: InvertedFile, rows: Array, k: int, rng: Rng) -> InvertedFile:
    """From an `index` that probes all lists, one that probes just enough for a sample of the rows."""
    sample = np.argpartition(rng.bits(np.arange(len(rows))), _SAMPLE)[:_SAMPLE]
    queries = gather(_selected(rows, sample, index.is_cosine))

    def distances(nprobe: int) -> Floats:
        found = index._replace(nprobe=nprobe).nearest(rows, queries, k, sample)
        ends = as_local_indices(np.stack([sample.repeat(k), found.ravel()], axis=1))
        return lengths(_selected(rows, sample, index.is_cosine).store, ends).reshape(-1, k)

    radii = distances(index.nprobe).max(axis=1, keepdims=True)
    to_hold_k = int(np.searchsorted(np.sort(np.diff(index.starts)).cumsum(), k + 1)) + 1
    nprobe = max(_LEAST_PROBES, to_hold_k)
    while nprobe < index.nprobe and np.mean(distances(nprobe) <= radii) < _RECALL:
        nprobe += nprobe // 2
    return index._replace(nprobe=min(nprobe, index.nprobe))


def _with_reverse(neighbours: Array) -> Array:
    """Each row's list, and then some of the rows that list it and are not on it; first those that list it earliest."""
    count, width = neighbours.shape
    is_one_way = np.empty(neighbours.shape, bool)
    for part in chunks(count, _VALUES_AT_ONCE // width**2):
        is_one_way[part] = (neighbours[neighbours[part]] != np.arange(part.start, part.stop)[:, None, None]).all(axis=2)
    reverse = np.full((count, _REVERSE_NEIGHBOURS), -1, np.int32)
    filled = np.zeros(count, np.int64)
    for column in range(width):
        sources = np.flatnonzero(is_one_way[:, column])
        sources = sources[order_by(neighbours[sources, column])]
        targets = neighbours[sources, column]
        sizes = np.bincount(targets, minlength=count)
        places = ranges(filled, sizes)
        has_room = places < _REVERSE_NEIGHBOURS
        reverse[targets[has_room], places[has_room]] = sources[has_room]
        filled += sizes
    return np.hstack([neighbours, reverse])


def _assigned(rows: Array, options: Options, rng: Rng) -> Ints:
    with embedded(None, None, True) as machine, machine.agreed(), machine.stage("index"):
        from mpimst.geometry.points import points_of
        from mpimst.spanner.hierarchical_kmeans import hierarchical_kmeans

        may_be_narrowed = rows.dtype in (np.float64, np.int32)  # in place
        points = points_of(machine, rows.copy() if may_be_narrowed else rows, options)
        return hierarchical_kmeans(machine, points, points.positions(), rng).assigned


def _selected(rows: Array, indices: Ints, is_cosine: bool) -> Selection:
    unit_type = (np.float64 if rows.dtype == np.float64 else np.float32) if is_cosine else None
    return Selection(Resident(rows, rows[:0], unit_type), as_local_indices(indices))
