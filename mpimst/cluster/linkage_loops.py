"""The single-linkage dendrogram, and HDBSCAN's choice in it. Leaves are nodes 0 to n - 1, and merge i is n + i."""

from typing import Any, NamedTuple

from mpimst.geometry.forest_loops import root
from mpimst.host.compiler.declare import Float64s1D, Float64s2D, Int64s1D, Int64s2D, helper, kernel

_CLEARLY = 1 - 1e-9  # a cluster wins a tie with those below it, in whatever order their sum was rounded

# The columns of SciPy's linkage matrix that `link` fills. Column 2 is the weight.
_FIRST = 0
_SECOND = 1
_SIZE = 3


class Ladder(NamedTuple):
    """A dendrogram that can be climbed quickly. A parent comes after its children, and the root is its own parent."""

    # One entry for each node.
    parents: Int64s1D
    jumps: Int64s1D  # an ancestor, such that any other is reached in a logarithmic number of steps and jumps
    heights: Float64s1D  # the weight at which the node comes into being, from below


@helper
def _size(merges: Any, node: int) -> float:
    """The leaves below a node."""
    leaves = len(merges) + 1
    return 1.0 if node < leaves else merges[node - leaves, _SIZE]


@kernel
def link(ends: Int64s2D, parents: Int64s1D, merges: Float64s2D) -> int:
    """Fill SciPy's linkage matrix but for the weights, up to any edge that closes a cycle. Returns the rows filled.

    ends: (n - 1, 2) the tree's edges, lightest first.
    parents: (2n - 1,) a union-find forest over the nodes, in which each starts as its own parent.
    """
    for i in range(len(ends)):
        a = root(parents, ends[i, 0])
        b = root(parents, ends[i, 1])
        if a == b:
            return i
        merge = len(ends) + 1 + i
        parents[a] = merge
        parents[b] = merge
        merges[i, _FIRST] = min(a, b)
        merges[i, _SECOND] = max(a, b)
        merges[i, _SIZE] = _size(merges, a) + _size(merges, b)
    return len(ends)


@kernel
def find_jumps(ladder: Ladder, depths: Int64s1D) -> None:
    """Fill in skew-binary jumps (Myers, 1983), from the root down. The root's jump is itself, and its depth 0.

    If the parent's jump and the next one are equally long, a node jumps over both. Else it only steps to its parent.
    """
    for node in range(len(depths) - 2, -1, -1):
        parent = ladder.parents[node]
        once = ladder.jumps[parent]
        twice = ladder.jumps[once]
        depths[node] = depths[parent] + 1
        ladder.jumps[node] = twice if depths[parent] - depths[once] == depths[once] - depths[twice] else parent


@kernel
def climb(ladder: Ladder, leaves: Int64s1D, weights: Float64s1D, nodes: Int64s1D) -> None:
    """From each of `leaves`, find the highest node above it whose height is at most that entry of `weights`."""
    top = len(ladder.parents) - 1
    for i in range(len(leaves)):
        node = leaves[i]
        while node < top and ladder.heights[ladder.parents[node]] <= weights[i]:
            jump = ladder.jumps[node]
            node = jump if ladder.heights[jump] <= weights[i] else ladder.parents[node]
        nodes[i] = node


@kernel
def choose(
    parents: Int64s1D, lives: Float64s1D, sizes: Int64s1D, stayed: Float64s1D, below: Float64s1D, chosen: Int64s1D
) -> None:
    """For each node, the cluster at or above it, or -1. The root is never one, nor is a node that ties with its parent.

    Every array has one entry for each node.
    lives: the range of density that the node lasts for.
    sizes: the points that leave it. Used up.
    stayed: the sum of the parts of its life that those stay for. Used up.
    below: zeros, which become the greatest stability that clusters below the node can have together.
    """
    top = len(parents) - 1
    # Upwards: a node is a candidate if it is as stable as the best clusters below it.
    for node in range(top):
        parent = parents[node]
        stability = lives[node] * stayed[node]
        chosen[node] = node if lives[node] > 0 and stability >= below[node] * _CLEARLY else -1
        below[parent] += max(stability, below[node])
        sizes[parent] += sizes[node]
        stayed[parent] += sizes[node]  # a child's points stay for the whole of the parent's life
    # Downwards: the highest candidate takes all that is below it.
    chosen[top] = -1
    for node in range(top - 1, -1, -1):
        if chosen[parents[node]] >= 0:
            chosen[node] = chosen[parents[node]]
