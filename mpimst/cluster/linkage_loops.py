"""The single-linkage dendrogram, and HDBSCAN's choice in it. Leaves are nodes 0 to n - 1, and merge i is n + i."""

from typing import Any, NamedTuple

from mpimst.geometry.forest_loops import root
from mpimst.host.compiler.declare import Float64s1D, Float64s2D, Int64s1D, Int64s2D, helper, kernel

_CLEARLY = 1 - 1e-9  # a cluster wins a tie with those below it, in whatever order their sum was rounded


class Ladder(NamedTuple):
    """A dendrogram in which a parent comes after its children, and the root is its own."""

    parents: Int64s1D
    jumps: Int64s1D  # an ancestor, such that any other is reached in a logarithmic number of steps and jumps
    heights: Float64s1D


@helper
def _size(merges: Any, node: int) -> float:
    return 1.0 if node <= len(merges) else merges[node - len(merges) - 1, 3]


@kernel
def link(ends: Int64s2D, parents: Int64s1D, merges: Float64s2D) -> int:
    """Fill columns 0, 1 and 3 of SciPy's linkage matrix, up to any edge that closes a cycle. Returns the rows filled.

    Each node starts as its own parent.
    """
    for i in range(len(ends)):
        a, b = root(parents, ends[i, 0]), root(parents, ends[i, 1])
        if a == b:
            return i
        parents[a] = parents[b] = len(ends) + 1 + i
        merges[i, 0], merges[i, 1], merges[i, 3] = min(a, b), max(a, b), _size(merges, a) + _size(merges, b)
    return len(ends)


@kernel
def find_jumps(ladder: Ladder, depths: Int64s1D) -> None:
    """Skew-binary jumps. The root's jump is itself, and its depth 0."""
    for node in range(len(depths) - 2, -1, -1):
        parent = ladder.parents[node]
        once = ladder.jumps[parent]
        twice = ladder.jumps[once]
        depths[node] = depths[parent] + 1
        ladder.jumps[node] = twice if depths[parent] - depths[once] == depths[once] - depths[twice] else parent


@kernel
def climb(ladder: Ladder, leaves: Int64s1D, levels: Float64s1D, nodes: Int64s1D) -> None:
    """From each leaf, up to the highest node whose height is at most that level."""
    for i in range(len(leaves)):
        node = leaves[i]
        while node < len(ladder.parents) - 1 and ladder.heights[ladder.parents[node]] <= levels[i]:
            node = ladder.jumps[node] if ladder.heights[ladder.jumps[node]] <= levels[i] else ladder.parents[node]
        nodes[i] = node


@kernel
def choose(
    parents: Int64s1D, lives: Float64s1D, sizes: Int64s1D, stayed: Float64s1D, below: Float64s1D, chosen: Int64s1D
) -> None:
    """For each node, the cluster at or above it, or -1. The root is never one, nor is a node that ties with its parent.

    A node lasts for its `lives` of density. `sizes` counts the points that leave it, and `stayed` adds up the parts of
    its life that those stay for. Both are used up. `below` starts as zeros.
    """
    for node in range(len(parents) - 1):
        parent, stability = parents[node], lives[node] * stayed[node]
        chosen[node] = node if lives[node] > 0 and stability >= below[node] * _CLEARLY else -1
        below[parent] += max(stability, below[node])
        sizes[parent] += sizes[node]
        stayed[parent] += sizes[node]
    chosen[len(parents) - 1] = -1
    for node in range(len(parents) - 2, -1, -1):
        if chosen[parents[node]] >= 0:
            chosen[node] = chosen[parents[node]]
