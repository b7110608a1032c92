"""Mending what greedy merges got wrong: groups, and at last single nodes, move to the cluster that suits them.

This is the refinement of a multilevel graph partitioner, with modularity as its objective.
"""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Array, Floats, Ints
from mpimst.arrays.hashing import Rng
from mpimst.cluster.batched import reduce_at, take
from mpimst.cluster.links import FarEnds, LinkGraph, picked
from mpimst.cluster.links_loops import Nesting, vote
from mpimst.cluster.merging import MergeLayer
from mpimst.cluster.naming import totals
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine

_SWEEPS = 10  # on a layer, at most
_FREE = 0.7  # the part of the nodes that may move in a sweep. If all could, two neighbours might swap for ever
_SETTLED = 1 / 1000  # the part that moves in a layer's last sweep


class MoveRules(NamedTuple):
    """The same on every rank."""

    nesting: Nesting
    least_volumes: Floats  # that each of the finest clusters must keep
    least_rows: int = 0

    @classmethod
    def flat(cls, resolution: float, least_volumes: Floats, least_rows: int = 0) -> "MoveRules":
        """For clusters in one layer."""
        clusters = np.arange(len(least_volumes), dtype=np.int32)
        return cls(Nesting(clusters[:, None], np.array([resolution])), least_volumes, least_rows)


def refined(machine: Machine, layers: list[MergeLayer], labels: Array, rules: MoveRules | None) -> Array:
    """From the cluster of each local node above the layers, that of each in the first, in 32 bits.

    It uses the layers up. About ten rounds for each sweep, if the graph is one block. Without rules nothing moves.
    """
    labels = labels.astype(np.int32)
    while layers:
        graph, merged_into = layers.pop()
        labels = take(Distributed(machine, labels), merged_into.read())
        if graph and rules:
            machine.ledger.note(f"moving {graph.count:,} groups")
            labels = _moved(graph, labels, rules)
    return labels


def _moved(graph: LinkGraph, labels: Array, rules: MoveRules) -> Array:
    machine = graph.machine
    count = len(rules.least_volumes)

    def volumes_and_rows(clusters: Array, nodes: Ints | slice) -> Ints:
        """Two columns, with a row for each cluster: the sums over these local nodes of all ranks."""
        return totals(machine, clusters[nodes], np.stack([graph.volumes[nodes], graph.sizes[nodes]], axis=1), count)

    of_cluster = volumes_and_rows(labels, slice(None))
    ancestors = rules.nesting.ancestors
    tally = np.zeros(ancestors.max() + 1, np.int64)
    # A node is looked at once, and again only after a neighbour has wanted to move.
    is_due = Distributed(machine, np.ones(len(labels), np.int8))
    for sweep in range(_SWEEPS):
        rng = Rng(0).derive("moves", sweep)
        wanted = labels.copy()
        cluster_volumes = np.zeros_like(tally)
        np.add.at(cluster_volumes, ancestors, of_cluster[:, :1])
        far_labels = FarEnds(graph, labels)
        is_free = (rng.uniform(graph.ids()) < _FREE) & (is_due.local > 0)
        is_due.local[is_free] = 0
        for nodes, links in graph.blocks():
            free = np.flatnonzero(is_free[nodes])
            of_free = picked(links, free)
            del links  # from a scratch file, that is a copy
            free += nodes.start
            votes = labels[free]
            to_clusters = of_free._replace(targets=far_labels.of(of_free))
            vote(to_clusters, graph.volumes[free], rules.nesting, cluster_volumes, tally, votes)
            del to_clusters
            wanted[free] = votes
            around = picked(of_free, np.flatnonzero(votes != labels[free])).targets
            reduce_at(is_due, around, np.ones(len(around), np.int8), np.maximum)
        del far_labels

        # Nobody leaves a cluster that would be too small if all who want to did.
        movers = np.flatnonzero(wanted != labels)
        left = of_cluster - volumes_and_rows(labels, movers)
        can_spare = (left[:, 0] >= rules.least_volumes) & (left[:, 1] >= rules.least_rows)
        movers = movers[can_spare[labels[movers]]]

        of_cluster += volumes_and_rows(wanted, movers) - volumes_and_rows(labels, movers)
        labels[movers] = wanted[movers]
        if sweep and machine.each(len(movers)).sum() <= _SETTLED * graph.count:
            break
    return labels
