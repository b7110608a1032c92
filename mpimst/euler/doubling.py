"""The Euler tour of a layered tree (Algorithm 6): join the tours of 1, 2, 4, ... layers."""

import numpy as np

from mpimst.arrays import Array, Ints, Records, records
from mpimst.euler.join import join
from mpimst.mpc.machine import Machine
from mpimst.mpc.partitions import Partitions
from mpimst.mpc.scan import index_in_sets
from mpimst.mpc.sort import Sorting
from mpimst.mst.layers import Layers


def positions_by_joins(machine: Machine, ends: Ints, layer: Array, layers: Layers) -> Ints:
    """For each edge, the positions on an Euler tour of the arcs that leave its two `ends`. log2(layers) joins.

    Before join r the layers stand in blocks of 2^r, and each block has the tours of its own edges over the
    components below it. A join takes each odd block's tours as outer, and those of the block below as inner.
    """
    joins = max(layers.depth - 1, 0).bit_length()
    ends, undo = _ends_at_own_layer(ends, layer, layers.components, joins)
    edges = _star_tours(machine, ends, layer, layers)
    del ends
    for r in range(joins):
        machine.ledger.note(f"join {r + 1} of {joins}")
        # A component can stand in many blocks. In each pair of blocks it gets a name of its own.
        bits, pair = joins - r - 1, layer >> (r + 1)
        edges["tour"] = edges["tour"] << bits | pair
        edges["ends"] = edges["ends"] << bits | pair[:, None]
        odd, even = np.flatnonzero(_in_odd_block(layer, r)), np.flatnonzero(~_in_odd_block(layer, r))
        outer, inner = edges.take(odd), edges.take(even)
        join(machine, outer, undo.pop() << bits | pair[odd, None], inner)
        edges.put(odd, outer)
        edges.put(even, inner)
        del outer, inner
        edges["tour"] >>= bits
        edges["ends"] >>= bits
    return edges["at"].copy()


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


def _star_tours(machine: Machine, ends: Ints, layer: Array, layers: Layers) -> Records:
    """The tour of a star goes out from the centre to each leaf and back. Six rounds."""
    star = layers.components.lift(ends[:, 1], layer)
    leaves = Sorting(machine, records(star=star * layers.depth + layer), "star")
    turn = leaves.back(index_in_sets(machine, leaves.rows["star"]))
    return records(tour=star, ends=ends, at=2 * turn[:, None] + [1, 0])
