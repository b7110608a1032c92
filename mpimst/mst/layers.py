"""A spanning tree in layers, which is the form that the Euler tour join starts from."""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Ints, Records, records, sorted_unique, unique
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.partitions import Partitions, merges
from mpimst.mst.compression import Compression


class Layers(NamedTuple):
    """On the components of the layers below it, the edges of a layer form stars or small trees."""

    components: Partitions  # after each layer
    depth: int


class Tree(NamedTuple):
    edges: Records  # `ends`; with layers also `layer`, and in a star the second end lies in the centre
    layers: Layers | None = None
    weight: float | None = None  # once the edges are weighed


def layered(machine: Machine, ends_of_edge: Distributed, done: Compression, stars: Records) -> Tree:
    """The tree of the edges that were followed, and of `stars`, given as merges. Each step is a layer. Four rounds."""
    ends = from_tail(ends_of_edge.take(done.followed["arc"] >> 1), done.followed["arc"])
    ends = np.concatenate([ends, np.stack([stars["name"], stars["leader"]], axis=1)])
    merged = np.concatenate([done.merged, stars])
    times = sorted_unique(machine.allgather(unique(_time(merged))[0]))[0]
    layer = np.searchsorted(times, np.concatenate([_time(done.followed), _time(stars)]))
    components = Partitions(machine, merges(merged["name"], np.searchsorted(times, _time(merged)), merged["leader"]))
    return Tree(records(layer=layer, ends=ends), Layers(components, len(times)))


def from_tail(ends: Ints, arcs: Ints) -> Ints:
    return np.where(arcs[:, None] & 1 == 1, ends[:, ::-1], ends)


def _time(log: Records) -> Ints:
    return log["level"].astype(np.int64) << 32 | log["step"]
