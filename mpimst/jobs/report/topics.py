"""What a report shows of the clusters by average linkage, in a size that does not grow with the result."""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Floats, Records, records
from mpimst.cluster import average
from mpimst.cluster.layout import mapped
from mpimst.cluster.linkage import on_first_rank
from mpimst.cluster.links import LinkGraph, contracted
from mpimst.cluster.naming import totals
from mpimst.cluster.sizes import sizes_of
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.scan import index_in_sets
from mpimst.mpc.sort import sort
from mpimst.mpc.table import Table
from mpimst.store.manifest import INDICES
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
    machine = stored.machine
    rows = average.row_graph(machine, stored.manifest, stored.checked)
    labels = average.node_clusters(rows)
    label_of_row = rows.of_rows(labels)
    sizes = sizes_of(machine, label_of_row, SHOWN)
    shown = len(sizes.largest)
    places = Table(machine, sizes.largest["label"].copy(), np.arange(shown)).get(labels, shown)

    # The most central rows have the most weight of links inside their cluster. A clump is shown by its first row.
    ids = rows.node_of_row.ids()
    inside = average.link_weights(rows.graph, labels)[0]
    members = records(place=rows.of_rows(places), outside=-rows.of_rows(inside), row=ids)
    members = sort(machine, members[(members["place"] < shown) & rows.is_first], "place", "outside")
    central = on_first_rank(machine, members[index_in_sets(machine, members["place"]) < CENTRAL])
    del members
    merges = _merges(contracted(rows.graph, places, min(sizes.clusters, SHOWN + 1)), shown)

    step = -(-stored.n // DRAWN)
    drawn = ids[ids % step == 0]
    neighbours = Distributed(machine, stored.checked(INDICES)).take(drawn)
    dots = records(xy=mapped(rows, drawn, neighbours), label=label_of_row[ids % step == 0])
    return Topics(sizes.clusters, sizes.largest, central, merges, on_first_rank(machine, dots), step)


def _merges(clusters: LinkGraph, shown: int) -> Floats:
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
