"""Union-find, on an array of each node's parent. A root is its own parent, and is the least node of its set."""

from typing import Any

from mpimst.host.compiler.declare import Int64s1D, Int64s2D, helper, kernel


@helper
def root(parents: Any, node: int) -> int:
    """The root of the node's set. It halves the path on its way."""
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@kernel
def kruskal(ends: Int64s2D, parents: Int64s1D, kept: Int64s1D) -> int:
    """List in `kept` the edges that close no cycle with those before them. Returns how many they are.

    `ends` is (edges, 2). Each node must start as its own parent.
    """
    count = 0
    for edge in range(len(ends)):
        u = root(parents, ends[edge, 0])
        v = root(parents, ends[edge, 1])
        if u != v:
            parents[max(u, v)] = min(u, v)
            kept[count] = edge
            count += 1
    return count


@kernel
def flatten(parents: Int64s1D) -> None:
    """Point each node at its root. After `kruskal` no parent comes after its child, so one pass is enough."""
    for node in range(len(parents)):
        parents[node] = parents[parents[node]]
