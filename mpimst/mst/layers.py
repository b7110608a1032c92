"""A spanning tree in layers, which is the form that the Euler tour join starts from."""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Array, Ints, Records, records, sorted_unique, unique
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.lightest import edge_of
from mpimst.mpc.machine import Machine
from mpimst.mpc.partitions import Partitions, merges
from mpimst.mst.compression import Compression


class Layers(NamedTuple):
    """On the components of the layers below it, the edges of a layer form stars or small trees."""

    components: Partitions  # after each layer
    depth: int  # how many layers there are


class Tree(NamedTuple):
    """This rank's share of a spanning tree."""

    edges: Records  # `ends`, two positions; with layers also `layer`, and in a star the second end lies in the centre
    layers: Layers | None = None
    weight: float | None = None  # of the whole tree, once the edges are weighed


def layered(machine: Machine, ends_of_edge: Distributed, done: Compression, stars: Records) -> Tree:
    """The tree of the edges that were followed, and of `stars`, which have the fields of `done.merged`.

    Each step of each level that merged anything is a layer. Four rounds.
    """
    arcs = done.followed["arc"]
    ends = from_tail(ends_of_edge.take(edge_of(arcs)), arcs)
    ends = np.concatenate([ends, np.stack([stars["name"], stars["leader"]], axis=1)])
    merged = np.concatenate([done.merged, stars])

    time_of_layer = sorted_unique(machine.allgather(unique(_time(merged))[0]))[0]
    layer_of_edge = np.searchsorted(time_of_layer, np.concatenate([_time(done.followed), _time(stars)]))
    merged = merges(merged["name"], np.searchsorted(time_of_layer, _time(merged)), merged["leader"])
    layers = Layers(Partitions(machine, merged), len(time_of_layer))
    return Tree(records(layer=layer_of_edge, ends=ends), layers)


def from_tail(ends: Ints, arcs: Array) -> Ints:
    """The (edges, 2) ends, with the one that each arc leaves first. Only an arc's lowest bit is read."""
    leaves_second_end = (arcs[:, None] & 1) == 1
    return np.where(leaves_second_end, ends[:, ::-1], ends)


def _time(log: Records) -> Ints:
    """A key that orders by level and then by step."""
    return (log["level"].astype(np.int64) << 32) | log["step"]
