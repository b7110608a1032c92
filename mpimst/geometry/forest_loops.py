"""Union-find."""

from typing import Any

from mpimst.host.compiler.declare import Int64s1D, Int64s2D, helper, kernel


@helper
def root(parents: Any, node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@kernel
def kruskal(ends: Int64s2D, parents: Int64s1D, kept: Int64s1D) -> int:
    """List the edges that close no cycle with those before them, and count them. Each node starts as its own parent."""
    count = 0
    for edge in range(len(ends)):
        u, v = root(parents, ends[edge, 0]), root(parents, ends[edge, 1])
        if u != v:
            parents[max(u, v)] = min(u, v)
            kept[count] = edge
            count += 1
    return count


@kernel
def flatten(parents: Int64s1D) -> None:
    """Point each node at its root. No parent may come after its child."""
    for node in range(len(parents)):
        parents[node] = parents[parents[node]]
