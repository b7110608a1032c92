"""From the spanner's edges to the graph of each level."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain

import numpy as np
from numpy.typing import ArrayLike

from mpimst.arrays import Records, drain, order_by, records, select
from mpimst.geometry.forest import lightest_forest
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.partitions import Partitions
from mpimst.mpc.sort import Sorting
from mpimst.mst.levels import LOG_ALPHA, Scale, checkpoint


@dataclass
class Graph:
    """The graphs of all levels: each holds the edges of that `level` and below.

    Ids number the edges by (level, length, u, v). That order is the same on any ranks, though the ids are not.
    """

    edges: Records  # this rank's, in order of id: `id`, `level`, and the two `ends`
    ends_of_edge: Distributed
    top: int


def level_graphs(machine: Machine, batches: Iterable[Records], cells: Partitions, scale: Scale) -> Graph:
    """The spanner's edges and a star on each cell, thinned on each rank.

    The stars make each small cell connected at its checkpoint, which Part 1 relies on. They come last in their
    level, so the tree takes one only where the spanner has missed a shorter way.
    """
    stars = records(level=checkpoint(cells.levels).astype(np.int16), length=np.inf, u=cells.leaders, v=cells.names)
    stars = select(stars, (stars["level"] > 0) & (stars["level"] <= scale.top))
    levelled = (_with_levels(machine, batch, cells, scale) for batch in batches)
    return numbered_graph(machine, chain([stars], levelled), scale.top)


def numbered_graph(machine: Machine, batches: Iterable[Records], top: int) -> Graph:
    """Edges of `level`, `length`, `u` and `v`, thinned on each rank."""
    edges = _thinned(machine, batches)
    return _numbered(machine, edges, edges["level"], top)


def one_level(machine: Machine, batches: Iterable[Records]) -> Graph:
    """Edges of `u`, `v` and `length` as one graph, thinned on each rank."""
    edges = _thinned(machine, batches)
    return _numbered(machine, edges, np.int16(0), 0)


def drop_cycles(edges: Records) -> Records:
    """The edges in order, less each that is the last on a cycle of this rank's own. Local.

    Such an edge is never the lightest to leave a component, so whether and when it is dropped changes no choice.
    """
    order = order_by(*(edges[field] for field in _key(edges)))
    return edges.take(order[lightest_forest(np.stack([edges["u"], edges["v"]], axis=1).take(order, axis=0))])


def _key(edges: Records) -> list[str]:
    return [field for field in ("level", "length", "u", "v") if field in (edges.dtype.names or ())]


def _thinned(machine: Machine, batches: Iterable[Records]) -> Records:
    """Drop cycles at the end, and whenever the edges held are many and have grown by a quarter."""
    pile: list[Records] = []
    for batch in batches:
        pile.append(batch)
        if sum(map(len, pile)) > max(machine.budget.wave // 64, 1.25 * len(pile[0])):
            pile = [drop_cycles(np.concatenate(list(drain(pile))))]
    return drop_cycles(np.concatenate(list(drain(pile))))


def _with_levels(machine: Machine, edges: Records, cells: Partitions, scale: Scale) -> Records:
    """The edges, each with the first level whose graph holds it.

    The graphs up to checkpoint t hold only edges within a cell of side alpha * t / beta, so an edge that this grid
    cuts waits for a later level. The top checkpoint's cell is the root, and cuts nothing.
    """
    level = scale.level(edges["length"])
    doubtful = np.flatnonzero(level <= scale.top - LOG_ALPHA)
    while machine.any(len(doubtful) > 0):
        enclosing = checkpoint(level[doubtful]) + 1
        u_cell, v_cell = cells.find(np.stack([edges["u"][doubtful], edges["v"][doubtful]]), enclosing)
        cut = u_cell != v_cell
        level[doubtful[cut]] = enclosing[cut]
        doubtful = doubtful[cut & (enclosing <= scale.top - LOG_ALPHA)]
    return records(level=level, length=edges["length"], u=edges["u"], v=edges["v"])


def _numbered(machine: Machine, edges: Records, level: ArrayLike, top: int) -> Graph:
    """Number edges that are in order on each rank. They stay where they are, so each level stays spread out."""
    sorting = Sorting(machine, edges, *_key(edges))
    ends_of_edge = Distributed(machine, np.stack([sorting.rows["u"], sorting.rows["v"]], axis=1))
    ids = sorting.back(ends_of_edge.ids())
    del sorting
    numbered = records(id=ids, level=level, ends=np.stack([edges["u"], edges["v"]], axis=1))
    return Graph(numbered, ends_of_edge, top)
