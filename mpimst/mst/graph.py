"""From the spanner's edges to the graph of each level."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain

import numpy as np

from mpimst.arrays import HIGHEST, Array, Floats, Ints, Records, drain, localized, order_by, records
from mpimst.geometry.forest import forest_of
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.partitions import Partitions
from mpimst.mpc.sort import Sorting
from mpimst.mst.levels import LOG_ALPHA, Scale, checkpoint_level

LEVEL_SHIFT = 50  # an edge's `key` is its level, and below that the leading bits of its length
_BYTES_TO_THIN = 96  # an edge


@dataclass
class Graph:
    """The graphs of all levels: each holds the edges of that `level` and below.

    Ids number the edges by (level, length, u, v). That order is the same on any ranks, though the ids are not.
    """

    edges: Records  # this rank's, in order of id: `id`, `level`, and the two `ends`
    ends_of_edge: Distributed
    top: int


def level_graphs(points: Distributed, batches: Iterable[Records], cells: Partitions, scale: Scale) -> Graph:
    """The spanner's edges and a star on each cell, thinned on each rank.

    The stars make each small cell connected at its checkpoint, which Part 1 relies on. They come last in their
    level, so the tree takes one only where the spanner has missed a shorter way.
    """
    level = checkpoint_level(cells.levels)
    inner = np.flatnonzero((level > 0) & (level <= scale.top))
    stars = records(key=_key(level[inner], np.array(np.inf)), u=cells.leaders[inner], v=cells.names[inner])
    del level, inner
    keyed = (_keyed(batch, levels_of_edges(points.machine, batch, cells, scale)) for batch in batches)
    return numbered_graph(points, chain([stars], keyed), scale.top)


def one_level(points: Distributed, batches: Iterable[Records]) -> Graph:
    """Edges of `u`, `v` and `length` as one graph, thinned on each rank."""
    return numbered_graph(
        points, (records(key=_bits(edges["length"]), u=edges["u"], v=edges["v"]) for edges in batches), 0
    )


def numbered_graph(points: Distributed, batches: Iterable[Records], top: int) -> Graph:
    """Edges of `key`, `u` and `v`, thinned on each rank. They stay where they are, so each level stays spread out."""
    machine, edges = points.machine, _thinned(points, batches)
    sorting = Sorting(machine, edges, "key", "u", "v")
    ends_of_edge = Distributed(machine, _ends(sorting.rows))
    del sorting.rows
    ids = sorting.reverse(ends_of_edge.ids())
    del sorting
    level = (edges["key"] >> LEVEL_SHIFT).astype(np.int16) if top else np.int16(0)
    return Graph(records(id=ids, level=level, ends=_ends(edges)), ends_of_edge, top)


def drop_cycles(edges: Records, key: str, own: range = range(0)) -> Records:
    """The edges in order, less each that is the last on a cycle of this rank's own. Local, and quickest within `own`.

    Such an edge is never the lightest to leave a component, so whether and when it is dropped changes no choice.
    """
    order = order_by(edges[key], edges["u"], edges["v"])
    others, ends = localized(_ends(edges).take(order, axis=0), own)
    return edges.take(order[forest_of(ends, len(own) + len(others))])


def levels_of_edges(machine: Machine, edges: Records, cells: Partitions, scale: Scale) -> Array:
    """For each edge, the first level whose graph holds it.

    The graphs up to checkpoint t hold only edges within a cell of side alpha * t / beta, so an edge that this grid
    cuts waits for a later level. The top checkpoint's cell is the root, and cuts nothing.
    """
    level = scale.level(edges["length"])
    doubtful = np.flatnonzero(level <= scale.top - LOG_ALPHA)
    while scale.top > LOG_ALPHA and machine.any(len(doubtful) > 0):
        enclosing = checkpoint_level(level[doubtful]) + 1
        u_cell, v_cell = cells.find(_ends(edges.take(doubtful)), enclosing[:, None]).T
        cut = u_cell != v_cell
        level[doubtful[cut]] = enclosing[cut]
        doubtful = doubtful[cut & (enclosing <= scale.top - LOG_ALPHA)]
    return level


def _thinned(points: Distributed, batches: Iterable[Records]) -> Records:
    """Drop cycles at the end, and whenever the edges held are many and have grown by a quarter."""
    pile: list[Records] = []
    for batch in batches:
        pile.append(batch)
        del batch
        if sum(map(len, pile)) > max(
            points.machine.budget.batch_bytes // _BYTES_TO_THIN, points.share, 1.25 * len(pile[0])
        ):
            pile = [drop_cycles(np.concatenate(list(drain(pile))), "key", points.own)]
    return drop_cycles(np.concatenate(list(drain(pile))), "key", points.own)


def _keyed(edges: Records, level: Array) -> Records:
    return records(key=_key(level, edges["length"]), u=edges["u"], v=edges["v"])


def _key(level: Array, length: Floats) -> Ints:
    return level.astype(np.int64) << LEVEL_SHIFT | _bits(length) >> 63 - LEVEL_SHIFT


def _bits(length: Floats) -> Ints:
    return length.view(np.int64) & HIGHEST


def _ends(edges: Records) -> Ints:
    return np.stack([edges["u"], edges["v"]], axis=1)
