"""The Euler tour of a layered tree (the paper's Algorithm 6): join the tours of 1, 2, 4, ... layers.

The edges of a layer form a forest on the components of the layers below it. Before join r the layers stand in *blocks*
of 2^r, and each block has the Euler tours of its own edges, whose nodes are the components below the block. Join r
pairs each odd block with the even block below it. The odd block's nodes are the even block's trees, so its tours are
the outer ones of join.py, and the even block's are the inner ones.

    layer     0     1     2     3
    join 0    inner outer inner outer
    join 1    inner inner outer outer
"""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Array, Bools, Ints, Records, select
from mpimst.euler.forests import forest_tours
from mpimst.euler.join import join
from mpimst.mpc.machine import Machine
from mpimst.mpc.partitions import Partitions
from mpimst.mst.layers import Layers


class Start(NamedTuple):
    """This rank's edges before the first join."""

    edges: Records  # as join.py describes them, on the tours of their own layers
    layer: Array  # by edge
    terminals: list[Ints]  # for each join, from the last to the first: those of its outer edges


def first_tours(machine: Machine, ends: Ints, layer: Array, layers: Layers) -> Start:
    """The tours of each layer by itself. `ends` and `layer` have the two points and the layer of each local edge."""
    joins = max(layers.depth - 1, 0).bit_length()
    ends, terminals = _lift_to_own_layer(ends, layer, layers.components, joins)
    return Start(forest_tours(machine, ends, layer, layers), layer.astype(np.int32), terminals)


def positions_by_joins(machine: Machine, start: Start) -> tuple[Ints, Ints]:
    """By local edge, its two points, and the positions on the tree's Euler tour of the arcs that leave them.

    It takes ceil(log2(layers)) joins. Memory: linear in the local edges, if the caller keeps no hold on `start`.
    """
    edges, layer, terminals_by_join = start
    del start
    joins = len(terminals_by_join)
    for r in range(joins):
        machine.ledger.advance("joins", r, joins)
        is_outer = _in_odd_block(layer, r)

        # One call joins all pairs of blocks. A component can be a node in many of them, so for the time of the join
        # each name has the number of its pair appended as its lowest bits.
        pair = layer >> (r + 1)
        pair_bits = joins - r - 1
        edges["tour"] = (edges["tour"] << pair_bits) | pair
        edges["ends"] = (edges["ends"] << pair_bits) | pair[:, None]
        outer = select(edges, is_outer)
        inner = select(edges, ~is_outer)
        terminals = (terminals_by_join.pop() << pair_bits) | pair[is_outer, None]
        del edges, pair

        join(machine, outer, terminals, inner)

        edges = np.empty(len(layer), outer.dtype)
        edges.put(np.flatnonzero(is_outer), outer)
        edges.put(np.flatnonzero(~is_outer), inner)
        del outer, inner
        edges["tour"] >>= pair_bits
        edges["ends"] >>= pair_bits
    return edges["ends"].copy(), edges["position"].copy()


def _in_odd_block(layer: Array, r: int) -> Bools:
    return (layer >> r) % 2 == 1


def _lift_to_own_layer(ends: Ints, layer: Array, components: Partitions, joins: int) -> tuple[Ints, list[Ints]]:
    """By edge, the two components below its layer that it connects; and `Start.terminals`.

    This runs through the joins backwards. Where an edge is outer, its ends are lifted over the even block below it,
    and what they were before are its terminals in that join. So it takes one hop for each set bit of its layer.
    """
    components_by_join = [components]  # for join r, the partitions after each block of 2^r layers
    for _ in range(joins - 1):
        components_by_join.append(components_by_join[-1].halved())
    ends = ends.copy()
    terminals = []
    for r in reversed(range(joins)):
        is_outer = _in_odd_block(layer, r)
        terminals.append(ends[is_outer])
        block_below = (layer[is_outer, None] >> r) - 1
        ends[is_outer] = components_by_join.pop().lift(terminals[-1], block_below)
    return ends, terminals
