"""Minimum spanning forests of graphs that one rank holds: a cell's distance matrix, or the rank's own edges."""

import numpy as np

from mpimst.arrays import HIGHEST, Floats, Ints, group, unique


def matrix_tree(distance: Floats) -> tuple[Ints, Floats]:
    """The ends and lengths of the minimum spanning tree of a symmetric matrix. Spoils the matrix."""
    rows = label = np.arange(len(distance))
    ends, lengths = [np.empty((0, 2), np.int64)], [np.empty(0)]
    np.fill_diagonal(distance, np.inf)
    target = distance.argmin(axis=1)
    while label.any():
        stale = np.flatnonzero(label[target] == label)
        if len(stale):
            small = label.astype(np.int16)
            target[stale] = np.where(small[stale, None] == small, np.inf, distance[stale]).argmin(axis=1)
        length = distance[rows, target]
        source = group(label, length, np.minimum(rows, target), np.maximum(rows, target))[0]
        renamed, joins = _contract(label[target[source]])
        source = source[joins]
        ends.append(np.stack([source, target[source]], axis=1))
        lengths.append(length[source])
        label = renamed[label]
    return np.concatenate(ends), np.concatenate(lengths)


def lightest_forest(ends: Ints) -> Ints:
    """The indices, in order, of the edges that close no cycle with the edges before them."""
    names, ends = unique(ends)
    count, index = len(names), np.arange(len(ends))
    kept = np.zeros(len(ends), bool)
    while (between := ends[:, 0] != ends[:, 1]).any():
        ends, index = ends[between], index[between]
        best = first_end(ends, count)
        nodes = np.flatnonzero(best != HIGHEST)
        target = np.arange(count)
        target[nodes] = ends.ravel()[best[nodes] ^ 1]
        kept[index[best[nodes] // 2]] = True
        renamed = _contract(target)[0]
        ends, count = renamed[ends], renamed.max() + 1
    return np.flatnonzero(kept)


def first_end(ends: Ints, count: int) -> Ints:
    """Where each of `count` nodes first stands in `ends.ravel()`, or HIGHEST. Its neighbour is at that place ^ 1."""
    best = np.full(count, HIGHEST)
    np.minimum.at(best, ends.ravel(), np.arange(ends.size))
    return best


def _contract(target: Ints) -> tuple[Ints, Ints]:
    """Merge each node with its target, where the only cycles are pairs. The new labels, and the nodes that joined."""
    nodes = np.arange(len(target))
    roots = (target[target] == nodes) & (nodes <= target)
    parent = np.where(roots, nodes, target)
    while not roots[parent].all():
        parent = parent[parent]
    return (np.cumsum(roots) - 1)[parent], np.flatnonzero(~roots)
