"""The centroids and the IVF lists that a fitted model keeps, and the search of those for new rows.

The lists are made as the spanner's are. The search runs in the caller's process, and needs no MPI.
"""

from typing import NamedTuple

import numpy as np

from mpimst.api.embedded import embedded
from mpimst.arrays import Array, Floats, Ints, Resident, Selection, bounds, chunks, order_by, pieces, ranges
from mpimst.arrays.hashing import Rng
from mpimst.arrays.indices import as_local_indices
from mpimst.base.options import Options
from mpimst.geometry.distances import gather
from mpimst.geometry.groups import Members
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.quantized import compare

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
_RECALL = 0.94  # of the sample, for which nprobe is chosen
_SAMPLE = 400  # rows
_FIRST_PROBES = 4  # that are searched before the others, to narrow each query's radius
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
    nprobe: int

    @property
    def batch_size(self) -> int:
        """Each batch reads and quantizes all the lists that it probes, so a large one pays."""
        return max(min(_PROBES_AT_ONCE // self.nprobe, _VALUES_AT_ONCE // len(self.centre)), 1)

    def suits(self, queries: Array) -> bool:
        return bool(np.abs(queries - self.centre).max() <= _FARTHEST * self.unit)

    def nearest(self, fitted: Array, queries: Array, k: int) -> Ints:
        """(queries, k) fitted rows. The queries are floats, and under the cosine unit rows."""
        return self.searched(fitted, queries, self.nearest_lists(queries, self.nprobe), k)

    def nearest_lists(self, queries: Array, count: int) -> Ints:
        """(queries, count), nearest first."""
        found = np.empty((len(queries), count), np.int64)
        for part in chunks(len(queries), _VALUES_AT_ONCE // len(self.centroids)):
            squares = ((queries[part] - self.centre) * (-2 / self.unit)).astype(np.float32) @ self.centroids.T
            squares += self.squared_norms
            lists = np.argpartition(squares, count - 1, axis=1)[:, :count]
            found[part] = np.take_along_axis(lists, np.take_along_axis(squares, lists, axis=1).argsort(axis=1), axis=1)
        return found

    def searched(self, fitted: Array, queries: Array, probes: Ints, k: int) -> Ints:
        """(queries, k): the nearest members of each query's `probes`."""
        mask = (1 << len(fitted).bit_length()) - 1
        keys = np.full((len(queries), k), NONE)
        query_rows = Resident.of(np.ascontiguousarray(queries))
        for tier in (probes[:, :_FIRST_PROBES], probes[:, _FIRST_PROBES:]):
            by_list = as_local_indices(order_by(tier.ravel()) // max(tier.shape[1], 1))
            query_counts = np.bincount(tier.ravel())
            lists = np.flatnonzero(query_counts)
            sizes = np.diff(self.starts)[lists]
            members = self.members[ranges(self.starts[lists], sizes)]
            # A query's id is that of no row, since the kernel does not compare two with the same.
            query_side = Members(Selection(query_rows, by_list), ~by_list, query_counts[lists], Resident.of(keys))
            compare(query_side, Members(_selected(fitted, members, self.is_cosine), members, sizes), mask)
        return keys & mask


def inverted_file(rows: Array, k: int, options: Options) -> InvertedFile | None:
    """For searches of the k nearest. None if an exact search suits the rows better."""
    if len(rows) < _FEWEST_ROWS or rows.shape[1] <= KD_TREE_DIMENSIONS or rows.dtype not in _TYPES:
        return None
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
    index = InvertedFile(
        is_cosine, centre, unit, centroids, np.vecdot(centroids, centroids), members, starts, len(sizes)
    )

    # Autotuning: how far down its lists a sample's true neighbours lie. That a row finds itself does not count.
    sample = np.argpartition(rng.bits(np.arange(len(rows))), _SAMPLE)[:_SAMPLE]
    queries = gather(_selected(rows, sample, is_cosine))
    probes = index.nearest_lists(queries, len(sizes))
    neighbours = index.searched(rows, queries, probes, k + 1)
    ranks = np.take_along_axis(probes.argsort(axis=1), list_of_row[neighbours], axis=1)
    for_recall = np.quantile(ranks[neighbours != sample[:, None]], _RECALL, method="higher") + 1
    to_hold_k = np.searchsorted(np.sort(sizes).cumsum(), k) + 1
    return index._replace(nprobe=int(min(max(for_recall, to_hold_k, 2 * _FIRST_PROBES), len(sizes))))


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
