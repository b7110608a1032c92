"""Few layers for any tree, by leader compression on it. They are the same on any ranks."""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Ints, Records, records
from mpimst.arrays.hashing import Rng
from mpimst.euler import forests
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.lightest import edge_of
from mpimst.mpc.machine import Machine
from mpimst.mpc.partitions import Partitions, merges
from mpimst.mpc.scatter import Scatter
from mpimst.mpc.table import Table
from mpimst.mst.compression import compress
from mpimst.mst.layers import Layers, from_tail

_STEPS = 7  # in a pass, at most; each nearly halves the components
_NO_LAYER = -1


class _Pass(NamedTuple):
    """What a few steps of leader compression have done."""

    arcs: Ints  # of the local edges that were followed
    steps: Ints  # in which each was
    stars: Partitions  # the components after each step


def find_layers(machine: Machine, ends: Ints, rng: Rng) -> tuple[Records, Layers]:
    """The (edges, 2) `ends` of a tree on the points from 0 on, as the `edges` and the `layers` of a `Tree`.

    The steps of a pass make one layer if its trees are small enough to walk, and else each is a layer of stars. The
    last layer is all that is left, once that is small enough too. The edges stay in their places.

    O(log n) rounds. Memory: linear in the local edges.
    """
    edges = Distributed(machine, ends)
    layer = np.full(len(ends), _NO_LAYER, np.int16)
    leaves_second_end = np.zeros(len(ends), bool)  # whether the follower is there
    left = np.arange(len(ends))  # the local edges that have no layer yet
    names = ends  # for each of those, the two components that it joins
    merged = []
    depth = 0
    while machine.each(len(left)).sum() > forests.MOST_WALKED:
        arcs, steps, stars = _compress_a_little(edges, left, names, rng.derive(depth))
        trees = stars.coarsened(np.zeros_like(stars.levels))  # the components after the whole pass
        sizes = Table(machine, trees.leaders, np.ones(len(trees.leaders), np.int64), np.add).values
        largest, last_step = machine.each([sizes.max(initial=0), steps.max(initial=0)]).max(axis=0)

        followed = edge_of(arcs) - edges.start
        leaves_second_end[followed] = arcs & 1
        if largest > forests.MOST_WALKED:
            layer[followed] = depth + steps
            merged.append(merges(stars.names, depth + stars.levels, stars.leaders))
            depth += int(last_step) + 1
        else:
            layer[followed] = depth
            merged.append(merges(trees.names, depth, trees.leaders))
            depth += 1
        is_left = layer[left] == _NO_LAYER
        left = left[is_left]
        names = trees.lift(names[is_left], 0)

    layer[left] = depth
    merged.append(merges(names[names > 0], depth, 0))  # all that is left becomes the component of point 0
    layered_edges = records(layer=layer, ends=from_tail(ends, leaves_second_end))
    return layered_edges, Layers(Partitions(machine, np.concatenate(merged)), depth + 1)


def _compress_a_little(edges: Distributed, left: Ints, names: Ints, rng: Rng) -> _Pass:
    machine = edges.machine
    one_level = np.zeros(len(left), np.int16)
    # A tree has no cycle for a rank to drop, so `until` counts the same edges on any ranks.
    done = compress(machine, edges.start + left, one_level, names, _STEPS, rng, until=forests.MOST_WALKED)
    followed = records(arc=done.followed["arc"], step=done.followed["step"].astype(np.int64))
    followed = Scatter(machine, followed, edges.owner(edge_of(followed["arc"]))).rows
    stars = Partitions(machine, merges(done.merged["name"], done.merged["step"], done.merged["leader"]))
    return _Pass(followed["arc"], followed["step"], stars)
