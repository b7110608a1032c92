"""A spanning tree in layers of stars, which is the form that the Euler tour join starts from."""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Ints, Records, order_by, records, sorted_unique, unique
from mpimst.arrays.hashing import Rng
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.partitions import Partitions, merges
from mpimst.mpc.route import Route
from mpimst.mst.compression import Compression, contract


class Layers(NamedTuple):
    """The edges of a layer form stars on the components of the layers below it."""

    components: Partitions  # after each layer
    depth: int


class Tree(NamedTuple):
    edges: Records  # `ends`; with layers also `layer`, and the ends lie in a leaf and in the centre of their star
    layers: Layers | None = None
    weight: float | None = None  # once the edges are weighed


def layered(machine: Machine, ends_of_edge: Distributed, done: Compression, stars: Records | None = None) -> Tree:
    """The tree of the edges that were followed, and of `stars`, given as merges. Each step is a layer. Four rounds."""
    stars = done.merged[:0] if stars is None else stars
    ends = _from_tail(ends_of_edge.take(done.followed["arc"] >> 1), done.followed["arc"])
    ends = np.concatenate([ends, np.stack([stars["name"], stars["leader"]], axis=1)])
    merged = np.concatenate([done.merged, stars])
    times = sorted_unique(machine.allgather(unique(_time(merged))[0]))[0]
    layer = np.searchsorted(times, np.concatenate([_time(done.followed), _time(stars)])).astype(np.int32)
    components = Partitions(machine, merges(merged["name"], np.searchsorted(times, _time(merged)), merged["leader"]))
    return Tree(records(layer=layer, ends=ends), Layers(components, len(times)))


def find_layers(machine: Machine, ends: Ints, rng: Rng) -> tuple[Records, Layers]:
    """Layers for any tree, by leader compression on it. The edges stay in their places."""
    edges = Distributed(machine, ends)
    merged, followed, *_ = contract(machine, edges.ids(), ends, rng)
    followed = Route(machine, followed, edges.owner(followed["arc"] >> 1)).rows
    followed = followed.take(order_by(followed["arc"]))
    depth = int(machine.each(followed["step"].max(initial=-1)).max()) + 1
    components = Partitions(machine, merges(merged["name"], merged["step"], merged["leader"]))
    return records(layer=followed["step"], ends=_from_tail(ends, followed["arc"])), Layers(components, depth)


def _from_tail(ends: Ints, arcs: Ints) -> Ints:
    return np.where(arcs[:, None] & 1 == 1, ends[:, ::-1], ends)


def _time(log: Records) -> Ints:
    return log["level"].astype(np.int64) << 32 | log["step"]
