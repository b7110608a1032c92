"""The nearest fitted rows of new rows, at the distances that the tree was built from.

Every distance that is returned is measured by subtraction, with the tree's own kernel. Candidates come from the IVF
lists of a large set. Otherwise the search is exact: by a k-d tree in few dimensions, or else by matrix products whose
rounding error is allowed for.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from sklearn.neighbors import NearestNeighbors

from mpimst.api.ivf import KD_TREE_DIMENSIONS, InvertedFile
from mpimst.arrays import Array, Floats, Ints, chunks
from mpimst.geometry.cosine import unit_rows
from mpimst.geometry.distances import lengths_between, possibly_within
from mpimst.readers.objects import BLOCK, EXACT_BELOW

# Coordinates of these magnitudes have differences whose squares float64 holds, as scikit-learn's k-d tree needs.
_SMALLEST_FOR_KD_TREE = 1e-130
_LARGEST_FOR_KD_TREE = 1e150
_TILE = 2048  # fitted rows in one product, and queries in one batch, at most
_VALUES_AT_ONCE = 2**20  # coordinates in a tile or a batch, and neighbours in a batch


class Neighbours(NamedTuple):
    """Both are (queries, k), in order of distance and then of row."""

    rows: Ints
    distances: Floats  # Euclidean; under the cosine, between unit rows


class NearestRows:
    """A search among the `fitted` rows for the `k` nearest, under `metric`. The k-d tree takes `threads`."""

    def __init__(self, fitted: Array, k: int, metric: str, threads: int, index: InvertedFile | None = None) -> None:
        self._index = index
        self._fitted = fitted
        self._k = k
        self._is_cosine = metric == "cosine"
        self._threads = threads
        self._tile = max(min(_TILE, _VALUES_AT_ONCE // fitted.shape[1]), 1)
        self._exact_batch = max(min(self._tile, _VALUES_AT_ONCE // k), 1)
        self.batch_size = index.batch_size if index else self._exact_batch

    def of(self, queries: Array) -> Neighbours:
        """For at most `batch_size` rows, which are finite, and under the cosine not zero."""
        dtype = self._common_type(queries)
        comparable = self._comparable(queries, dtype)
        if self._index and self._index.suits(comparable):
            return self._measured(comparable, self._index.nearest(self._fitted, comparable, self._k), dtype)
        if self._kd_tree is not None and dtype.kind == "f" and _suits_kd_tree(comparable):
            return self._measured(comparable, self._kd_tree.kneighbors(comparable, return_distance=False), dtype)
        found = [self._by_products(comparable[part], dtype) for part in chunks(len(queries), self._exact_batch)]
        return Neighbours(*map(np.concatenate, zip(*found, strict=True)))

    def _common_type(self, queries: Array) -> np.dtype[Any]:
        """A float type that holds both sides; or for integers that float64 would round, an integer type."""
        if self._is_cosine:
            return np.dtype(np.float64)
        if self._fitted.dtype.kind in "iu" and queries.dtype.kind in "iu":
            lowest = min(self._fitted_range[0], int(queries.min()))
            highest = max(self._fitted_range[1], int(queries.max()))
            if max(-lowest, highest) > EXACT_BELOW:
                if highest < 2**63:
                    return np.dtype(np.int64)
                if lowest >= 0:
                    return np.dtype(np.uint64)
        fits_float32 = np.can_cast(self._fitted.dtype, np.float32) and np.can_cast(queries.dtype, np.float32)
        return np.dtype(np.float32 if fits_float32 else np.float64)

    @cached_property
    def _fitted_range(self) -> tuple[int, int]:
        return int(self._fitted.min()), int(self._fitted.max())

    def _comparable(self, rows: Array, dtype: np.dtype[Any]) -> Array:
        """A copy of the rows that the kernels take, in which Euclidean distance is the one to compare."""
        rows = rows.astype(dtype, order="C")
        if self._is_cosine:
            return unit_rows(rows, np.float64)
        if dtype == np.int64:  # the kernels subtract only uint64 exactly, and adding 2^63 changes no difference
            return rows.view(np.uint64) ^ np.uint64(2**63)
        return rows

    @cached_property
    def _kd_tree(self) -> Any:
        """None if it would be slow, or wrong."""
        if self._fitted.shape[1] > KD_TREE_DIMENSIONS:
            return None
        fitted = self._comparable(self._fitted, np.dtype(np.float64))
        if not _suits_kd_tree(fitted):
            return None
        return NearestNeighbors(n_neighbors=self._k, algorithm="kd_tree", n_jobs=self._threads).fit(fitted)

    def _measured(self, queries: Array, candidates: Ints, dtype: np.dtype[Any]) -> Neighbours:
        """candidates: (queries, k) fitted rows."""
        rows = candidates.ravel()
        query_of_pair = np.repeat(np.arange(len(queries)), self._k)
        distances = np.empty(len(rows))
        for part in chunks(len(rows), BLOCK // queries.shape[1]):
            others = self._comparable(self._fitted[rows[part]], dtype)
            distances[part] = lengths_between(queries, others, query_of_pair[part], np.arange(len(others)))
        return _nearest_among([_Pairs(query_of_pair, rows, distances)], len(queries), self._k)

    @cached_property
    def _scan_order(self) -> Ints:
        """In a random order few later rows beat the k-th so far, even if the input is sorted. It changes no answer."""
        return np.random.default_rng(0).permutation(len(self._fitted))

    def _by_products(self, queries: Array, dtype: np.dtype[Any]) -> Neighbours:
        """Go through the fitted rows in tiles, and measure only the pairs that may beat a query's k-th so far."""
        count = len(queries)
        kth_distance = np.full(count, np.inf)
        candidates: list[_Pairs] = []
        seen = 0
        while seen < len(self._fitted):
            # Tiles double from k rows on, since every pair is measured until the k-th distances are known.
            tile_rows = self._scan_order[seen : seen + min(max(seen, self._k), self._tile)]
            seen += len(tile_rows)
            tile = self._comparable(self._fitted[tile_rows], dtype)
            for query, in_tile, _ in possibly_within(queries, tile, kth_distance, np.zeros(len(tile)), np.float32):
                distances = lengths_between(queries, tile, query, in_tile)
                is_near = distances <= kth_distance[query]
                candidates.append(_Pairs(query[is_near], tile_rows[in_tile[is_near]], distances[is_near]))
            if sum(len(pairs.row) for pairs in candidates) >= 2 * count * self._k:  # enough to be worth a sort
                nearest = _nearest_among(candidates, count, self._k)
                kth_distance = nearest.distances[:, -1]
                query_of_pair = np.repeat(np.arange(count), self._k)
                candidates = [_Pairs(query_of_pair, nearest.rows.ravel(), nearest.distances.ravel())]
        return _nearest_among(candidates, count, self._k)


class _Pairs(NamedTuple):
    query: Ints
    row: Ints
    distance: Floats


def _nearest_among(candidates: list[_Pairs], count: int, k: int) -> Neighbours:
    """Each of the `count` queries has at least k candidates."""
    query, row, distance = (np.concatenate(field) for field in zip(*candidates, strict=True))
    order = np.lexsort((row, distance, query))
    first_of_query = np.searchsorted(query[order], np.arange(count))
    nearest = order[first_of_query[:, None] + np.arange(k)]
    return Neighbours(row[nearest], distance[nearest])


def _suits_kd_tree(rows: Array) -> bool:
    magnitudes = np.abs(rows, dtype=np.float64)
    smallest = magnitudes.min(where=magnitudes > 0, initial=np.inf)
    return bool(smallest >= _SMALLEST_FOR_KD_TREE and magnitudes.max() <= _LARGEST_FOR_KD_TREE)
