"""What a report shows of the clusters by average linkage, in a size that does not grow with the result."""

import math
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Array, Floats, Records, records
from mpimst.arrays.indices import as_input_rows
from mpimst.cluster import average
from mpimst.cluster.contraction import contracted
from mpimst.cluster.layout import LINKS, mapped
from mpimst.cluster.linkage import on_first_rank
from mpimst.cluster.links import LinkGraph
from mpimst.cluster.naming import totals
from mpimst.cluster.sizes import sizes_of
from mpimst.mpc.distributed import Distributed, reshared
from mpimst.mpc.scan import index_in_sets
from mpimst.mpc.shares import own_range
from mpimst.mpc.sort import sort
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
    rows = average.row_graph(machine, stored.manifest, stored)
    labels = average.node_clusters(rows).astype(np.int32)
    label_of_row = Distributed(machine, rows.of_rows(labels))
    sizes = sizes_of(machine, label_of_row.local, SHOWN)
    shown = len(sizes.largest)
    places = np.full(len(labels), shown, np.int32)
    for place, label in enumerate(sizes.largest["label"]):
        places[labels == label] = place

    central = _central(rows, labels, places, shown)
    merges = _merges(contracted(rows.graph, places, min(sizes.clusters, SHOWN + 1)), shown)

    step = math.ceil(stored.n / DRAWN)
    is_drawn = label_of_row.ids() % step == 0
    drawn = as_input_rows(label_of_row.ids()[is_drawn])
    drawn_labels = label_of_row.local[is_drawn].astype(np.int64)
    del labels, places, label_of_row
    neighbours = as_input_rows(reshared(machine, _nearest_of_some(stored, step), len(drawn)))
    dots = records(xy=mapped(rows, drawn, neighbours), label=drawn_labels)
    return Topics(sizes.clusters, sizes.largest, central, merges, on_first_rank(machine, dots), step)


def _central(rows: average.RowGraph, labels: Array, places: Array, shown: int) -> Records:
    """The most central rows have the most weight of links inside their cluster. A clump is shown by its first row."""
    machine = rows.graph.machine
    inside = rows.of_rows(average.inside_weights(rows.graph, labels))
    place_of_row = Distributed(machine, rows.of_rows(places))
    own = []  # this rank's most central, of which the others' can only displace some
    for place in range(shown):
        members = np.flatnonzero((place_of_row.local == place) & rows.is_first)
        own.append(members[np.argsort(-inside[members], kind="stable")[:CENTRAL]])
    best = np.concatenate(own)
    found = records(
        place=place_of_row.local[best].astype(np.int64), outside=-inside[best], row=place_of_row.start + best
    )
    found = sort(machine, found, "place", "outside")
    return on_first_rank(machine, found[index_in_sets(machine, found["place"]) < CENTRAL])


def _nearest_of_some(stored: Stored, step: int) -> Array:
    """This rank's share of the nearest few neighbours of one row in `step`."""
    row = own_range(stored.machine, stored.n)[0]
    found = [stored.layouts[INDICES][1][:, :LINKS]]
    for block in stored.checked_blocks(INDICES):
        found.append(block[-row % step :: step, :LINKS].copy())
        row += len(block)
    return np.concatenate(found)


def _merges(clusters: LinkGraph, shown: int) -> Floats:
    """Average linkage of the first `shown` nodes, one merge at a time. Gaps are in volumes of the whole graph."""
    machine = clusters.machine
    count = clusters.count
    weight_of_pair = np.zeros((count, count), np.int64)
    for part, (starts, targets, weights) in clusters.blocks():
        weight_of_pair[clusters.ids()[part].repeat(np.diff(starts)), targets] = weights
    weight_of_pair = totals(machine, np.arange(count), weight_of_pair, count)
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
