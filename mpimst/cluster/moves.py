"""Mending what greedy merges got wrong: groups, and at last single nodes, move to the cluster that suits them.

This is the refinement of a multilevel graph partitioner, with modularity as its objective.
"""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Array, Floats, Ints
from mpimst.arrays.hashing import Rng
from mpimst.cluster.links import Crossing, LinkGraph
from mpimst.cluster.links_loops import vote
from mpimst.cluster.merging import MergeLayer
from mpimst.cluster.naming import totals
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine

_SWEEPS = 10  # on a layer, at most
_FREE = 0.7  # the part of the nodes that may move in a sweep. If all could, two neighbours might swap for ever
_SETTLED = 1 / 1000  # the part that moves in a layer's last sweep


class MoveRules(NamedTuple):
    """The same on every rank."""

    resolution: float  # of the modularity, over the graph's volume
    least_volumes: Floats  # that each cluster must keep
    least_rows: int


def refined(machine: Machine, layers: list[MergeLayer], labels: Ints, rules: MoveRules | None) -> Ints:
    """From the cluster of each local node above the layers, that of each in the first. Uses the layers up.

    Six rounds for each sweep. Without rules nothing moves.
    """
    while layers:
        graph, merged_into = layers.pop()
        labels = Distributed(machine, labels).take(merged_into.local)
        if graph and rules:
            machine.ledger.note(f"moving {graph.count:,} groups")
            labels = _moved(graph, labels.astype(np.int32), rules).astype(np.int64)
    return labels


def _moved(graph: LinkGraph, labels: Array, rules: MoveRules) -> Array:
    machine = graph.machine
    crossing = Crossing(graph)
    count = len(rules.least_volumes)
    # Columns: volume and rows. Of each local node, and of each cluster.
    of_node = np.stack([graph.volumes, graph.sizes], axis=1)
    of_cluster = totals(machine, labels, of_node, count)
    tally = np.zeros(count, np.int64)
    for sweep in range(_SWEEPS):
        is_free = Rng(0).derive("moves", sweep).uniform(graph.ids()) < _FREE
        wanted = labels.copy()
        links_to_clusters = graph.links._replace(targets=crossing.fetch(labels))
        vote(links_to_clusters, is_free, graph.volumes, of_cluster[:, 0].copy(), rules.resolution, tally, wanted)
        del links_to_clusters

        # Nobody leaves a cluster that would be too small if all who want to did.
        movers = np.flatnonzero(wanted != labels)
        left = of_cluster - totals(machine, labels[movers], of_node[movers], count)
        can_spare = (left[:, 0] >= rules.least_volumes) & (left[:, 1] >= rules.least_rows)
        movers = movers[can_spare[labels[movers]]]

        changes = np.concatenate([of_node[movers], -of_node[movers]])
        of_cluster += totals(machine, np.append(wanted[movers], labels[movers]), changes, count)
        labels[movers] = wanted[movers]
        if sweep and machine.each(len(movers)).sum() <= _SETTLED * graph.count:
            break
    return labels
