"""What a report shows of a result's arrays, in a size that does not grow with them."""

import math
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Array, Floats, Ints
from mpimst.base.units import MIB
from mpimst.cluster.labels import Cut, labels
from mpimst.cluster.linkage import linkage_of, on_first_rank
from mpimst.jobs.admission import admit_result
from mpimst.jobs.report.dots import EXCERPT_BYTES, Dots, gather_dots
from mpimst.jobs.table_exports import kept_columns
from mpimst.jobs.topics import TopicList, find_topics, text_column
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.table import reduce_by_key
from mpimst.store.manifest import EDGES, INDICES, ORDER, VIEW, WEIGHTS
from mpimst.store.stored import Stored

LEAVES = 24  # of the single-linkage dendrogram that is shown
_BYTES_TO_DRAW = 64  # for each edge that is drawn: a measured peak, with a margin
# The most edges that are drawn. A projection's edges are long, and more would hide each other.
_DRAWN_FLAT = 100_000
_DRAWN_PROJECTED = 6_000


class SingleLinkage(NamedTuple):
    merges: Floats  # the linkage matrix of the top clusters
    sizes: Ints  # of those


class TopicMap(NamedTuple):
    topics: TopicList
    dots: Dots


class Facts(NamedTuple):
    """Whole on rank 0."""

    top: TopicMap | SingleLinkage  # the first if the result has neighbours
    edge_numbers: Ints  # some of the sorted edges, closest together at the heavy end
    weights: Floats  # of those
    step: int  # one edge and one city in so many are drawn
    tree: Array | None  # (drawn edges, 2, 2): their ends in the plane, lightest first
    tour: Array | None  # (drawn cities, 2)


def gather_facts(stored: Stored, words: str | None) -> Facts:
    machine = stored.machine
    n = stored.n
    has_neighbours = INDICES in stored.layouts
    is_flat = stored.manifest.get("d") in (1, 2, 3)
    most_drawn = _DRAWN_FLAT if is_flat else _DRAWN_PROJECTED
    drawing_bytes = min(n, most_drawn) * _BYTES_TO_DRAW

    top: TopicMap | SingleLinkage
    if has_neighbours or words is not None:
        top = _topic_map(stored, words, drawing_bytes)
    else:
        leaves = min(LEAVES, n)
        admit_result(machine, n, Cut(leaves).bytes_for_a_point(stored.manifest), drawing_bytes + MIB)
        with machine.stage("cluster"):
            top = _single_linkage(stored, leaves)
    with machine.stage("report"):
        is_drawn = VIEW in stored.layouts and (is_flat or not has_neighbours)  # the map takes a projection's place
        return _with_tree_and_tour(stored, top, math.ceil(n / most_drawn), is_drawn)


def _topic_map(stored: Stored, words: str | None, drawing_bytes: int) -> TopicMap:
    kept = kept_columns(stored)
    texts = text_column(stored, kept, words)
    more_bytes = drawing_bytes + (EXCERPT_BYTES if kept else 0)
    topics = find_topics(stored, mapped=True, described=True, texts=texts, more_bytes=more_bytes)
    assert topics.described is not None
    with stored.machine.stage("dots"):
        return TopicMap(topics.described, gather_dots(stored.machine, stored.n, topics, kept))


def _with_tree_and_tour(stored: Stored, top: TopicMap | SingleLinkage, step: int, is_drawn: bool) -> Facts:
    machine = stored.machine
    edges = Distributed(machine, stored.checked(EDGES))
    weights = Distributed(machine, stored.checked(WEIGHTS))
    tree = None
    tour = None
    if is_drawn:
        plane = Distributed(machine, stored.checked(VIEW))
        tree = _in_the_plane(plane, edges, step)
        if ORDER in stored.layouts:
            tour = _in_the_plane(plane, Distributed(machine, stored.checked(ORDER)), step)
    edge_numbers = _plotted_edges(stored.n)
    return Facts(top, edge_numbers, weights.take(edge_numbers), step, tree, tour)


def _plotted_edges(n: int) -> Ints:
    """Counted from the heaviest, they are spaced evenly on a logarithmic axis, and also on a linear one."""
    from_heaviest = np.append(np.geomspace(1, max(n - 1, 1), 300), np.linspace(1, n - 1, 2000))
    edge_numbers = n - 1 - from_heaviest.clip(1, n - 1).round().astype(np.int64)
    return np.unique(edge_numbers)[: n - 1]  # one point has no edge


def _in_the_plane(plane: Distributed, dataset: Distributed, step: int) -> Array:
    """On rank 0, the coordinates of the input rows that one entry in `step` of a dataset names, the last included."""
    rows = dataset.local[(dataset.length - 1 - dataset.ids()) % step == 0]
    return on_first_rank(plane.machine, plane.take(rows.ravel()).reshape(*rows.shape, 2))


def _single_linkage(stored: Stored, k: int) -> SingleLinkage:
    """The k clusters that the heaviest edges part, and how those edges join them."""
    machine = stored.machine
    heaviest = np.arange(stored.n - k, stored.n - 1)
    cluster_of_row = Distributed(machine, labels(machine, stored.manifest, stored, Cut(k)))
    edges = Distributed(machine, stored.checked(EDGES)).take(heaviest)
    weights = Distributed(machine, stored.checked(WEIGHTS)).take(heaviest)
    merges = linkage_of(cluster_of_row.take(edges.ravel()).reshape(-1, 2), weights)
    sizes = reduce_by_key(machine, np.arange(k), np.bincount(cluster_of_row.local, minlength=k), np.add)
    return SingleLinkage(merges, sizes)
