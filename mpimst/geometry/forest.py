"""Spanning forests and components of the edges that one rank holds. No rounds; memory linear in edges and nodes.

Throughout, `ends` is (edges, 2): the two nodes of each edge.
"""

import numpy as np

from mpimst.arrays import Ints, unique
from mpimst.geometry.forest_loops import flatten, kruskal


def lightest_forest(ends: Ints) -> Ints:
    """The indices, in rising order, of the edges that close no cycle with those before them. Any integer is a node.

    If the edges come lightest first, this is their minimum spanning forest, by Kruskal's algorithm.
    """
    nodes, numbered_ends = unique(ends)
    del ends  # the caller's may be a temporary
    return forest_of(numbered_ends, len(nodes))


def forest_of(ends: Ints, node_count: int) -> Ints:
    """`lightest_forest`, for nodes in `range(node_count)`."""
    kept = np.empty(min(len(ends), node_count), np.int64)
    kept_count = kruskal(ends, np.arange(node_count), kept)
    return kept[:kept_count]


def least_joined(ends: Ints) -> tuple[Ints, Ints]:
    """The distinct nodes, and for each the least node of its connected component."""
    nodes, numbered_ends = unique(ends)
    del ends  # the caller's may be a temporary
    roots = np.arange(len(nodes))
    least_of_root = nodes.copy()
    kruskal(numbered_ends, roots, np.empty(len(nodes), np.int64))
    flatten(roots)
    np.minimum.at(least_of_root, roots, nodes)
    return nodes, least_of_root[roots]
