"""Spanning forests of the edges that one rank holds."""

import numpy as np

from mpimst.arrays import Ints, unique
from mpimst.geometry.forest_loops import flatten, kruskal


def lightest_forest(ends: Ints) -> Ints:
    """The indices, in order, of the edges that close no cycle with the edges before them."""
    names, ends = unique(ends)
    return forest_of(ends, len(names))


def forest_of(ends: Ints, count: int) -> Ints:
    """`lightest_forest`, on nodes from 0 to `count`."""
    kept = np.empty(min(len(ends), count), np.int64)
    return kept[: kruskal(ends, np.arange(count), kept)]


def least_joined(ends: Ints) -> tuple[Ints, Ints]:
    """The distinct nodes, and for each the least node that the edges join it to."""
    nodes, ends = unique(ends)
    parents, least = np.arange(len(nodes)), nodes.copy()
    kruskal(ends, parents, np.empty(len(nodes), np.int64))
    flatten(parents)
    np.minimum.at(least, parents, nodes)
    return nodes, least[parents]
