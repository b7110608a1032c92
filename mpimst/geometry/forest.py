"""Spanning forests of the edges that one rank holds."""

import numpy as np

from mpimst.arrays import HIGHEST, Ints, unique
from mpimst.geometry.forest_loops import kruskal


def lightest_forest(ends: Ints) -> Ints:
    """The indices, in order, of the edges that close no cycle with the edges before them."""
    names, ends = unique(ends)
    kept = np.empty(min(len(ends), len(names)), np.int64)
    return kept[: kruskal(ends, np.arange(len(names)), kept)]


def first_end(ends: Ints, count: int) -> Ints:
    """Where each of `count` nodes first stands in `ends.ravel()`, or HIGHEST. Its neighbour is at that place ^ 1."""
    best = np.full(count, HIGHEST)
    np.minimum.at(best, ends.ravel(), np.arange(ends.size))
    return best
