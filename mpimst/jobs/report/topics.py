"""What a report shows of the clusters by average linkage, in a size that does not grow with the result."""

import math
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Floats, Records, records
from mpimst.arrays.indices import as_input_rows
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

SHOWN = 40  # the largest clusters
CENTRAL = 5  # rows of each of those
DRAWN = 25_000  # rows on the map, at most


class Topics(NamedTuple):
    """Whole on rank 0. A cluster's place is its number among the largest, from 0."""

    found: int  # clusters in all
    largest: Records  # `label` and `size`
    central: Records  # `place` and `row`, the most central first
    merges: Floats  # of the largest: two nodes and their gap, numbered as in a linkage matrix
    dots: Records  # `xy` and `label`
    step: int  # one row in so many is a dot


def gather_topics(stored: Stored) -> Topics:
    machine = stored.machine
    rows = average.row_graph(machine, stored.manifest, stored.checked)
    labels = average.node_clusters(rows)
    label_of_row = rows.of_rows(labels)
    sizes = sizes_of(machine, label_of_row, SHOWN)
    shown = len(sizes.largest)
    places = Table(machine, sizes.largest["label"].copy(), np.arange(shown)).get(labels, shown)

    # The most central rows have the most weight of links inside their cluster. A clump is shown by its first row.
    input_rows = rows.node_of_row.ids()
    inside = average.link_weights(rows.graph, labels)[0]
    members = records(place=rows.of_rows(places), outside=-rows.of_rows(inside), row=input_rows)
    members = sort(machine, members[(members["place"] < shown) & rows.is_first], "place", "outside")
    central = on_first_rank(machine, members[index_in_sets(machine, members["place"]) < CENTRAL])
    del members
    merges = _merges(contracted(rows.graph, places, min(sizes.clusters, SHOWN + 1)), shown)

    step = math.ceil(stored.n / DRAWN)
    drawn = as_input_rows(input_rows[input_rows % step == 0])
    neighbours = Distributed(machine, stored.checked(INDICES)).take(drawn)
    dots = records(xy=mapped(rows, drawn, neighbours), label=label_of_row[input_rows % step == 0])
    return Topics(sizes.clusters, sizes.largest, central, merges, on_first_rank(machine, dots), step)


def _merges(clusters: LinkGraph, shown: int) -> Floats:
    """Average linkage of the first `shown` nodes, one merge at a time. Gaps are in volumes of the whole graph."""
    machine = clusters.machine
    count = clusters.count
    starts, targets, weights = clusters.links
    pairs = clusters.ids().repeat(np.diff(starts)) * count + targets
    weight_of_pair = totals(machine, pairs, weights.astype(np.int64), count**2).reshape(count, count)
    between = weight_of_pair[:shown, :shown] + 0.5  # half a unit of weight between any two keeps the gaps finite
    volumes = totals(machine, clusters.ids(), clusters.volumes, count).astype(float)
    whole = volumes.sum()
    volumes = volumes[:shown]

    nodes = np.arange(shown)  # for each row of `between`, its node in the linkage matrix
    merges = np.empty((shown - 1, 3))
    for step in range(shown - 1):
        gaps = np.outer(volumes, volumes) / between / whole
        np.fill_diagonal(gaps, np.inf)
        a, b = np.unravel_index(gaps.argmin(), gaps.shape)
        merges[step] = (nodes[a], nodes[b], gaps[a, b])
        # Row a now stands for both. An infinite volume keeps row b from being chosen again.
        nodes[a] = shown + step
        volumes[a] += volumes[b]
        volumes[b] = np.inf
        between[a] += between[b]
        between[:, a] = between[a]
    return merges
