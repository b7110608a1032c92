"""The Euler tour of a layered tree (Algorithm 6): join the tours of 1, 2, 4, ... layers."""

import numpy as np

from mpimst.arrays import Array, Ints, Records, records, select
from mpimst.euler.join import join
from mpimst.mpc.machine import Machine
from mpimst.mpc.nesting import Nesting
from mpimst.mpc.sort import sort
from mpimst.mpc.spread import Spread
from mpimst.mst.hierarchy import Tree

_NAMES = ("tour", "tail", "head")


def euler_tour(machine: Machine, tree: Tree) -> Ints:
    """A closed walk that takes each edge once each way, as pairs of points. log2(layers) joins.

    Before join r the layers stand in blocks of 2^r, and each block has the tours of its own edges over the
    components below it. A join takes each odd block's tours as outer, and those of the block below as inner.
    """
    joins = max(tree.layers - 1, 0).bit_length()
    layer = tree.edges["layer"]
    ends, undo = _ends_at_own_layer(tree, joins)
    arcs = _star_tours(machine, layer, ends, tree.components.lift(ends[:, 1], layer))
    for r in range(joins):
        machine.ledger.note(f"join {r + 1} of {joins}")
        ends[_in_odd_block(layer, r)] = undo.pop()
        # A component can stand in many blocks. In each pair of blocks it gets a name of its own.
        pairs = 1 << (joins - r - 1)
        for field in _NAMES:
            arcs[field] = arcs[field] * pairs + (arcs["layer"] >> (r + 1))
        odd = _in_odd_block(arcs["layer"], r)
        outer, inner = select(arcs, odd), select(arcs, ~odd)
        del arcs
        terminals = Spread(machine, ends.ravel()).take(outer["id"][:, None] ^ np.arange(2))
        arcs = join(machine, outer, terminals * pairs + (outer["layer"] >> (r + 1))[:, None], inner)
        del outer, inner, terminals
        for field in _NAMES:
            arcs[field] //= pairs
    return np.stack([arcs["tail"], arcs["head"]], axis=1)


def _in_odd_block(layer: Array, r: int) -> Array:
    return (layer >> r) & 1 == 1


def _ends_at_own_layer(tree: Tree, joins: int) -> tuple[Ints, list[Ints]]:
    """The components that each edge joins; and, last to first, the finer ends that each join will put back.

    The components below a layer are reached from the points in one hop for each set bit of the layer's number.
    """
    by_block: list[Nesting] = [tree.components]
    for _ in range(joins - 1):
        by_block.append(by_block[-1].coarsened(by_block[-1].levels >> 1))
    layer, ends = tree.edges["layer"], tree.edges["ends"].copy()
    undo = []
    for r in reversed(range(joins)):
        odd = _in_odd_block(layer, r)
        undo.append(ends[odd])
        ends[odd] = by_block.pop().lift(undo[-1], (layer[odd, None] >> r) - 1)
    return ends, undo


def _star_tours(machine: Machine, layer: Array, ends: Ints, star: Ints) -> Records:
    """The tour of a star goes out from the centre to each leaf and back. An arc's id is its tail's place in `ends`."""
    ids = Spread(machine, ends.ravel()).ids().reshape(-1, 2)
    arcs = records(
        layer=np.repeat(layer, 2),
        tour=np.repeat(star, 2),
        tail=ends[:, ::-1].ravel(),
        head=ends.ravel(),
        id=ids[:, ::-1].ravel(),
    )
    return sort(machine, arcs, "layer", "tour")
