"""The single-linkage dendrogram, and HDBSCAN's clusters in it. Points are nodes 0 to n - 1, and merge i is n + i."""

from typing import Any

from mpimst.geometry.forest_loops import root
from mpimst.host.compiler.declare import Doubles1, Doubles2, Ints1, Ints2, helper, kernel

BIRTH, STABILITY, BELOW = range(3)  # the columns of `scores`
PARENT, CHOSEN = range(2)  # of `links`
LARGE, HELD, INNER = range(3)  # and of `pieces`: how many are large, their points, and whether a tied merge is above
_CLEARLY = 1 - 1e-9  # a cluster wins a tie with those below it, in whatever order their sum was rounded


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


@helper
def _is_tied(merges: Any, i: int, child: int) -> bool:
    """Whether a child of merge i is a merge of the same weight."""
    return child > len(merges) and merges[child - len(merges) - 1, 2] == merges[i, 2]


@helper
def _count_pieces(merges: Any, least: int, pieces: Any) -> None:
    """Merges that are tied form one split into many pieces. Count, up to its top, those of `least` points or more."""
    n = len(merges) + 1
    for i in range(n - 1):
        for child in (int(merges[i, 0]), int(merges[i, 1])):
            if _is_tied(merges, i, child):
                pieces[i, LARGE] += pieces[child - n, LARGE]
                pieces[i, HELD] += pieces[child - n, HELD]
                pieces[child - n, INNER] = 1
            elif _size(merges, child) >= least:
                pieces[i, LARGE] += 1
                pieces[i, HELD] += int(_size(merges, child))


@helper
def _condense(merges: Any, density: Any, least: int, pieces: Any, cluster: Any, links: Any, scores: Any) -> int:
    """From the top down, each node's last cluster and each cluster's stability. Returns the number of clusters."""
    n, count = len(merges) + 1, 1
    for i in range(n - 2, -1, -1):
        own, splits = cluster[n + i], pieces[i, LARGE] > 1
        if merges[i, 3] >= least and not pieces[i, INNER]:
            leaving = merges[i, 3] - (0 if splits else pieces[i, HELD])
            scores[own, STABILITY] += (density[i] - scores[own, BIRTH]) * leaving
        for child in (int(merges[i, 0]), int(merges[i, 1])):
            cluster[child] = own
            if _is_tied(merges, i, child):
                pieces[child - n, LARGE] = pieces[i, LARGE]
            elif splits and _size(merges, child) >= least:
                cluster[child], links[count, PARENT], scores[count, BIRTH] = count, own, density[i]
                count += 1
    return count


@kernel
def extract(
    merges: Doubles2, density: Doubles1, least: int, pieces: Ints2, cluster: Ints1, links: Ints2, scores: Doubles2
) -> None:
    """For each node its chosen cluster, or 0 for noise, by excess of mass (Campello, Moulavi and Sander, 2013).

    Edges of equal weight are removed together. `density` is each merge's lambda. The other arrays start as zeros.
    Cluster 0 is the root, which is never chosen.
    """
    _count_pieces(merges, least, pieces)
    count = _condense(merges, density, least, pieces, cluster, links, scores)
    for own in range(count - 1, 0, -1):
        scores[links[own, PARENT], BELOW] += max(scores[own, STABILITY], scores[own, BELOW])
    for own in range(1, count):
        above = links[links[own, PARENT], CHOSEN]
        links[own, CHOSEN] = above if above or scores[own, STABILITY] < scores[own, BELOW] * _CLEARLY else own
    for node in range(len(merges) + 1):
        cluster[node] = links[cluster[node], CHOSEN]
