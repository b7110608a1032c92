"""Steady clusters of a small graph, by consensus clustering (Lancichinetti and Fortunato, 2012).

Modularity has many optima that are nearly as good, and the least change to a graph leads to another. So Louvain's
method runs many times, in different orders. Each link is then weakened by how often it was cut, and one more run
decides.

The graph is that of the atoms (`average.py`), whose size has a fixed limit. Every rank gets a copy.
"""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Array, Ints, bounds, order_by
from mpimst.arrays.hashing import Rng
from mpimst.cluster.consensus_loops import move_in_turn, weaken
from mpimst.cluster.links import LinkGraph, combined, heaviest_links
from mpimst.cluster.links_loops import HEAVIEST, Links, NodeGroups
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import own_range

_LINKS = 24  # that a node keeps
_RUNS = 24
_LAST_RESOLUTION = 0.3  # times that of the others, since the doubtful links are weaker by then


class SmallGraph(NamedTuple):
    links: Links
    volumes: Ints

    @classmethod
    def of(cls, graph: LinkGraph) -> "SmallGraph":
        """With each node's heaviest links, which also take on the weight of its others. Four rounds."""
        machine = graph.machine
        own = heaviest_links(graph, _LINKS)
        kept_weights = np.diff(bounds(own.weights)[own.starts])
        factors = (graph.outside_weights / kept_weights.clip(1)).repeat(np.diff(own.starts))
        weights = (own.weights * factors).clip(max=HEAVIEST).astype(np.int32)
        starts = bounds(machine.allgather(np.diff(own.starts)))
        links = Links(starts, machine.allgather(own.targets), machine.allgather(weights))
        return cls(links, machine.allgather(graph.volumes))

    def within(self, labels: Array) -> "SmallGraph":
        """Without the links between different clusters."""
        starts, targets, weights = self.links
        kept = np.flatnonzero(labels[targets] == labels.repeat(np.diff(starts)))
        return self._replace(links=Links(np.searchsorted(kept, starts), targets[kept], weights[kept]))


def consensus(machine: Machine, graph: SmallGraph, resolution: float) -> Array:
    """The cluster of each node, numbered from 0. The ranks share out the runs. One round."""
    resolution /= int(graph.volumes.sum())
    rng = Rng(0).derive("consensus")
    own_runs = range(*own_range(machine, _RUNS))
    runs = np.empty((len(own_runs), len(graph.volumes)), np.uint16)
    for labels, run in zip(runs, own_runs, strict=True):
        labels[:] = _louvain(graph, resolution, rng.derive(run))
    weights = graph.links.weights.copy()
    weaken(graph.links._replace(weights=weights), np.ascontiguousarray(machine.allgather(runs).T, np.int32))
    return _louvain(graph._replace(links=graph.links._replace(weights=weights)), _LAST_RESOLUTION * resolution, rng)


def _louvain(graph: SmallGraph, resolution: float, rng: Rng) -> Array:
    """Move the nodes, cluster the graph of their clusters, and move the nodes once more."""
    count = len(graph.volumes)
    labels = _moved(graph, resolution, np.arange(count, dtype=np.int32), rng)
    sizes = np.bincount(labels)
    if len(sizes) == count:
        return labels
    groups = NodeGroups(np.arange(len(sizes)), bounds(sizes), order_by(labels))
    links = combined(graph.links._replace(targets=labels[graph.links.targets]), groups, len(sizes))
    volumes = np.add.reduceat(graph.volumes[groups.members], groups.starts[:-1])
    above = _louvain(SmallGraph(links, volumes), resolution, rng.derive("above"))
    return _moved(graph, resolution, above[labels], rng)


def _moved(graph: SmallGraph, resolution: float, labels: Array, rng: Rng) -> Array:
    order = np.argsort(rng.bits(np.arange(len(labels))))
    totals, tally = np.zeros((2, len(labels)), np.int64)
    move_in_turn(graph.links, graph.volumes, resolution, order, totals, tally, labels)
    return np.unique_inverse(labels).inverse_indices.astype(np.int32)
