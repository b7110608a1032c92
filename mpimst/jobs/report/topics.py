"""What a report shows of the clusters by average linkage, in a size that does not grow with the result."""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Floats, Ints, Records, records
from mpimst.cluster import average
from mpimst.cluster.layout import mapped
from mpimst.cluster.linkage import on_first_rank
from mpimst.cluster.links import Graph, contracted
from mpimst.cluster.naming import totals
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index, index_in_sets
from mpimst.mpc.sort import sort
from mpimst.mpc.table import Table
from mpimst.store.manifest import DISTANCES, EDGES, INDICES
from mpimst.store.stored import Stored

SHOWN, CENTRAL, DRAWN = 40, 5, 25_000  # the largest clusters, rows of each, and rows on the map


class Topics(NamedTuple):
    """Whole on rank 0. A cluster's place is its position among the largest."""

    found: int  # clusters in all
    largest: Records  # `label` and `size`
    central: Records  # `place` and `row`, the most central first
    merges: Floats  # of the largest: two nodes and their gap, numbered as in a linkage matrix
    dots: Records  # `xy` and `label`
    step: int  # every so-manyth row is a dot


def gather_topics(stored: Stored) -> Topics:
    machine, edges, step = stored.machine, stored.checked(EDGES), -(-stored.n // DRAWN)
    nearest = average.nearest_of(machine, stored.n, stored.checked(INDICES), stored.checked(DISTANCES))
    rows, ids = average.row_graph(machine, nearest), index(machine, len(nearest.equal))
    graph, labels = rows.graph, average.node_clusters(rows, edges, None)
    count, largest = _largest(machine, labels, graph.sizes)
    places = Table(machine, largest["label"].copy(), np.arange(len(largest))).get(labels, len(largest))
    inside = average.link_weights(graph, labels)[0]
    members = records(place=rows.of_rows(places), outside=-rows.of_rows(inside), row=ids)
    members = sort(machine, members[(members["place"] < len(largest)) & (nearest.equal == ids)], "place", "outside")
    central = on_first_rank(machine, members[index_in_sets(machine, members["place"]) < CENTRAL])
    del members
    merges = _merges(contracted(graph, places, min(count, SHOWN + 1)), len(largest))
    drawn = np.flatnonzero(ids % step == 0)
    dots = records(xy=mapped(rows, nearest, edges, drawn), label=rows.of_rows(labels)[drawn])
    return Topics(count, largest, central, merges, on_first_rank(machine, dots), step)


def _largest(machine: Machine, labels: Ints, sizes: Ints) -> tuple[int, Records]:
    table = Table(machine, labels, sizes, np.add)
    clusters = records(lack=-table.values, label=table.keys, size=table.values)
    ranking = Distributed(machine, sort(machine, clusters, "lack", "label"))
    return ranking.length, ranking.take(np.arange(min(ranking.length, SHOWN)))


def _merges(clusters: Graph, shown: int) -> Floats:
    """Average linkage of the first few nodes, one merge at a time. Gaps are in volumes of the whole graph.

    Half a unit of weight between any two keeps the gaps finite.
    """
    machine, count, (starts, targets, weights) = clusters.machine, clusters.count, clusters.links
    pairs = clusters.ids().repeat(np.diff(starts)) * count + targets
    between = totals(machine, pairs, weights.astype(np.int64), count**2).reshape(count, count)[:shown, :shown] + 0.5
    volumes = totals(machine, clusters.ids(), clusters.volumes, count).astype(float)
    whole, volumes, nodes, merges = volumes.sum(), volumes[:shown], np.arange(shown), np.empty((shown - 1, 3))
    for step in range(shown - 1):
        gaps = np.outer(volumes, volumes) / between / whole
        np.fill_diagonal(gaps, np.inf)
        a, b = np.unravel_index(gaps.argmin(), gaps.shape)
        merges[step] = nodes[a], nodes[b], gaps[a, b]
        nodes[a], volumes[a], volumes[b] = shown + step, volumes[a] + volumes[b], np.inf
        between[a] = between[:, a] = between[a] + between[b]
    return merges
