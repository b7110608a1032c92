"""The single-linkage dendrogram, and HDBSCAN's clusters in it. Points are nodes 0 to n - 1, and merge i is n + i."""

from typing import Any

from mpimst.geometry.forest_loops import root
from mpimst.host.compiler.declare import Doubles1, Doubles2, Ints1, Ints2, helper, kernel

BIRTH, STABILITY, BELOW = range(3)  # the columns of `scores`
PARENT, CHOSEN = range(2)  # and of `links`


@helper
def _size(merges: Any, node: int) -> float:
    return 1.0 if node <= len(merges) else merges[node - len(merges) - 1, 3]


@kernel
def link(ends: Ints2, parents: Ints1, merges: Doubles2) -> int:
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
def extract(merges: Doubles2, density: Doubles1, least: int, cluster: Ints1, links: Ints2, scores: Doubles2) -> None:
    """For each node its chosen cluster, or 0 for noise, by excess of mass (Campello, Moulavi and Sander, 2013).

    `density` is each merge's lambda. The other arrays start as zeros. Cluster 0 is the root, which is never chosen.
    """
    n, count = len(merges) + 1, 1
    for i in range(n - 2, -1, -1):
        own, children = cluster[n + i], (int(merges[i, 0]), int(merges[i, 1]))
        splits = min(_size(merges, children[0]), _size(merges, children[1])) >= least
        for child in children:
            cluster[child] = count if splits else own
            if merges[i, 3] >= least and (splits or _size(merges, child) < least):
                scores[own, STABILITY] += (density[i] - scores[own, BIRTH]) * _size(merges, child)
            if splits:
                links[count, PARENT], scores[count, BIRTH] = own, density[i]
                count += 1
    for own in range(count - 1, 0, -1):
        scores[links[own, PARENT], BELOW] += max(scores[own, STABILITY], scores[own, BELOW])
    for own in range(1, count):
        above = links[links[own, PARENT], CHOSEN]
        links[own, CHOSEN] = above if above or scores[own, STABILITY] < scores[own, BELOW] else own
    for node in range(n):
        cluster[node] = links[cluster[node], CHOSEN]
