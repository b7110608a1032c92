"""The Euler tour of a layered tree (Algorithm 6): join the tours of 1, 2, 4, ... layers."""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Array, Ints, Records, select
from mpimst.euler.forests import forest_tours
from mpimst.euler.join import join
from mpimst.mpc.machine import Machine
from mpimst.mpc.partitions import Partitions
from mpimst.mst.layers import Layers


class Start(NamedTuple):
    edges: Records  # as `join` takes them, on the tours of their own layers
    layer: Array
    undo: list[Ints]  # last to first, the finer ends that each join will put back


def first_tours(machine: Machine, ends: Ints, layer: Array, layers: Layers) -> Start:
    ends, undo = _ends_at_own_layer(ends, layer, layers.components, max(layers.depth - 1, 0).bit_length())
    return Start(forest_tours(machine, ends, layer, layers), layer.astype(np.int32), undo)


def positions_by_joins(machine: Machine, start: Start) -> tuple[Ints, Ints]:
    """For each edge its two ends, and the positions on an Euler tour of the arcs that leave them. log2(layers) joins.

    Before join r the layers stand in blocks of 2^r, and each block has the tours of its own edges over the
    components below it. A join takes each odd block's tours as outer, and those of the block below as inner.
    """
    (edges, layer, undo), joins = start, len(start.undo)
    del start
    for r in range(joins):
        machine.ledger.advance("joins", r, joins)
        # A component can stand in many blocks. In each pair of blocks it gets a name of its own.
        bits, pair, odd = joins - r - 1, layer >> (r + 1), _in_odd_block(layer, r)
        edges["tour"] = edges["tour"] << bits | pair
        edges["ends"] = edges["ends"] << bits | pair[:, None]
        outer, inner, terminals = select(edges, odd), select(edges, ~odd), undo.pop() << bits | pair[odd, None]
        del edges, pair
        join(machine, outer, terminals, inner)
        edges = np.empty(len(layer), outer.dtype)
        edges.put(np.flatnonzero(odd), outer)
        edges.put(np.flatnonzero(~odd), inner)
        del outer, inner
        edges["tour"] >>= bits
        edges["ends"] >>= bits
    return edges["ends"].copy(), edges["at"].copy()


def _in_odd_block(layer: Array, r: int) -> Array:
    return (layer >> r) & 1 == 1


def _ends_at_own_layer(ends: Ints, layer: Array, components: Partitions, joins: int) -> tuple[Ints, list[Ints]]:
    """The components that each edge joins; and, last to first, the finer ends that each join will put back.

    The components below a layer are reached from the points in one hop for each set bit of the layer's number.
    """
    by_block = [components]
    for _ in range(joins - 1):
        by_block.append(by_block[-1].halved())
    ends, undo = ends.copy(), []
    for r in reversed(range(joins)):
        odd = _in_odd_block(layer, r)
        undo.append(ends[odd])
        ends[odd] = by_block.pop().lift(undo[-1], (layer[odd, None] >> r) - 1)
    return ends, undo
