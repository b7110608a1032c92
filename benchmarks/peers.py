"""Other tools' ways to a neighbour graph or a tree, for benchmark.py. Each imports its library when it is called."""

import importlib.util
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import minimum_spanning_tree

CORES = 2
LISTED = 16  # for a peer that is asked for neighbours: the row itself, and 15 others


class Found(NamedTuple):
    edges: np.ndarray  # (edges, 2) of a forest
    neighbours: np.ndarray | None = None  # (n, k), which may hold the row itself. A negative one was not found


Peer = Callable[[np.ndarray], Found]


def forest_of(neighbours: np.ndarray, distances: np.ndarray) -> Found:
    """Both are (n, k)."""
    n = len(neighbours)
    neighbours = np.where(neighbours < n, neighbours.astype(np.int64), -1)
    found = neighbours >= 0
    lengths = distances[found].clip(0).astype(float) + 1e-300  # SciPy takes 0 for no edge
    graph = coo_matrix((lengths, (np.nonzero(found)[0], neighbours[found])), (n, n))
    return Found(np.stack(minimum_spanning_tree(graph).nonzero(), axis=1), neighbours)


def descent(points: np.ndarray, neighbours: int) -> Found:
    from pynndescent import NNDescent

    return forest_of(*NNDescent(points, n_neighbors=neighbours, n_jobs=CORES).neighbor_graph)


def exploration_graph(points: np.ndarray) -> Found:
    """deglib's graph, explored from each of its own vertices."""
    import deglib

    graph = deglib.build_from_data(points, edges_per_vertex=16, extend_eps=0.02, thread_count=CORES)
    return forest_of(*graph.explore(np.arange(len(points)), LISTED, eps=0.01, threads=CORES))


def usearch_index(points: np.ndarray) -> Found:
    from usearch.index import Index

    index = Index(ndim=points.shape[1], metric="l2sq", dtype="f32", expansion_add=40, expansion_search=LISTED)
    index.add(np.arange(len(points)), points, threads=CORES)
    matches = index.search(points, LISTED, threads=CORES)
    is_found = np.arange(LISTED) < matches.counts[:, None]
    return forest_of(np.where(is_found, matches.keys.astype(np.int64), -1), matches.distances)


def pipnn_graph(points: np.ndarray) -> Found:
    """By PyPI's `pipnn`, which is a port of PiPNN by others than its authors."""
    import pipnn

    return forest_of(*pipnn.self_knn_graph(points, 15))


def evoc_graph(points: np.ndarray) -> Found:
    from evoc.knn_graph import knn_graph

    return forest_of(*knn_graph(points, 15))


def faiss_index(points: np.ndarray, kind: str, setting: str) -> Found:
    import faiss

    index = faiss.index_factory(points.shape[1], kind.format(lists=len(points) // 256))
    faiss.ParameterSpace().set_index_parameters(index, setting)
    index.train(points)
    index.add(points)
    distances, neighbours = index.search(points, LISTED)
    return forest_of(neighbours, distances)


def quitefast(points: np.ndarray) -> Found:
    import quitefastmst

    return Found(quitefastmst.mst_euclid(points)[1])


def dual_tree(points: np.ndarray) -> Found:
    import mlpack

    return Found(mlpack.emst(points.astype(float))["output"][:, :2])


def panna(points: np.ndarray) -> Found:
    from pypanna._panna_impl import pair_forest_emst

    return Found(pair_forest_emst(points)[1])


def peers(points: np.ndarray) -> Iterator[tuple[str, str, Peer]]:
    """Those that suit the points, each with its name and its setting."""
    for neighbours in (15, 30):
        yield "pynndescent", f"{neighbours} neighbours", partial(descent, neighbours=neighbours)
    yield "deglib", "16 edges", exploration_graph
    yield "usearch", "expansion 40", usearch_index
    yield "faiss HNSW", "efSearch 16", partial(faiss_index, kind="HNSW16", setting="efSearch=16")
    yield "faiss IVF", "8 probes", partial(faiss_index, kind="IVF{lists},Flat", setting="nprobe=8")
    yield "pipnn", "15 neighbours", pipnn_graph
    if np.allclose(np.linalg.norm(points[::100].astype(float), axis=1), 1, atol=0.01):  # it knows only the cosine
        yield "evoc", "15 neighbours", evoc_graph
    if points.shape[1] <= 20:  # beyond that they compare all pairs, for a quarter of an hour
        yield "quitefastmst", "exact", quitefast
        yield "mlpack", "exact", dual_tree
    if importlib.util.find_spec("pypanna"):
        yield "pypanna", "defaults", panna
