"""Mending what greedy merges got wrong: groups, and at last single points, move to the cluster that suits them."""

import numpy as np

from mpimst.arrays import Array, Floats, Ints
from mpimst.arrays.hashing import Rng
from mpimst.cluster.links import Crossing, Graph
from mpimst.cluster.links_loops import vote
from mpimst.cluster.merging import Hierarchy
from mpimst.cluster.naming import totals
from mpimst.mpc.distributed import Distributed

MOST_CLUSTERS = 2**15  # every rank knows their volumes. With more, nothing moves
_SWEEPS = 10  # on a level, at most
_FREE = 0.7  # the part of the nodes that may move in a sweep. If all could, two neighbours might swap for ever
_SETTLED = 1 / 1000  # the part that moves in a level's last sweep
_LEAST_LEFT = 1 / 10  # of a cluster's volume, if the number of clusters must stay


def refined(hierarchy: Hierarchy, keep_all: bool) -> Ints:
    """The cluster of each local node of the first level. Uses the levels up. Six rounds for each sweep."""
    levels, top, resolution = hierarchy
    machine, labels, floors = top.machine, top.ids(), None
    if top.count <= MOST_CLUSTERS:
        floors = totals(machine, labels, top.volumes, top.count) * _LEAST_LEFT * keep_all
    while levels:
        graph, merged_into = levels.pop()
        labels = Distributed(machine, labels).take(merged_into.local)
        if graph and floors is not None:
            machine.ledger.note(f"moving {graph.count:,} groups")
            labels = _moved(graph, labels.astype(np.int32), resolution, floors).astype(np.int64)
    return labels


def _moved(graph: Graph, labels: Array, resolution: float, floors: Floats) -> Array:
    machine, crossing, count = graph.machine, Crossing(graph), len(floors)
    volumes, tally = totals(machine, labels, graph.volumes, count), np.zeros(count, np.int64)
    for sweep in range(_SWEEPS):
        wanted, free = labels.copy(), Rng(0).derive("moves", sweep).uniform(graph.ids()) < _FREE
        vote(
            graph.links._replace(targets=crossing.fetch(labels)),
            free,
            graph.volumes,
            volumes,
            resolution,
            tally,
            wanted,
        )
        movers = np.flatnonzero(wanted != labels)
        leaving = totals(machine, labels[movers], graph.volumes[movers], count)
        movers = movers[(volumes - leaving >= floors)[labels[movers]]]
        changes = np.append(graph.volumes[movers], -graph.volumes[movers])
        volumes += totals(machine, np.append(wanted[movers], labels[movers]), changes, count)
        labels[movers] = wanted[movers]
        if sweep and machine.each(len(movers)).sum() <= _SETTLED * graph.count:
            break
    return labels
