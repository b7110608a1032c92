"""From the spanner's edges to the graph of each level.

An edge on its way is a record of its two positions `u` and `v`, and a `key` that orders it. With several levels the key
is the edge's level, and below that the leading bits of its length. With one level it is all the bits of the length.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain

import numpy as np

from mpimst.arrays import HIGHEST, Array, Floats, Ints, Records, drain, localized, order_by, records
from mpimst.arrays.indices import Positions, as_positions
from mpimst.geometry.forest import forest_of
from mpimst.mpc.distributed import Distributed, DistributedStore
from mpimst.mpc.machine import Machine
from mpimst.mpc.partitions import Partitions
from mpimst.mpc.sort import Sorting
from mpimst.mst.levels import LOG_ALPHA, Scale, checkpoint_level

LEVEL_SHIFT = 50  # the bits of a key that are left for the length. The 13 above them hold any level
_BYTES_TO_FILTER = 96  # an edge in `drop_cycles`: its three words, their copy, and the work of sorting them
_GROWTH = 1.25  # between two filters, which keeps their total work linear in the edges


@dataclass
class Graph:
    """The graphs of all levels: each holds the edges of that `level` and below.

    Ids number the edges by (level, length, u, v). That order is the same on any ranks, though the ids are not.
    """

    edges: Records  # this rank's, in order of id: `id`, `level`, and the two `ends`
    ends_of_edge: Distributed  # (all edges, 2) by id: the two positions, which stay when `ends` become components
    top: int  # the highest level


def level_graphs(points: DistributedStore, batches: Iterable[Records], cells: Partitions, scale: Scale) -> Graph:
    """The spanner's edges, given as `u`, `v` and `length`, and a star on each cell.

    The stars make each small cell connected at its checkpoint level, which Part 1 relies on. They come last in their
    level, so the tree takes one only where the spanner has missed a shorter way.
    """
    level = checkpoint_level(cells.levels)
    inner = np.flatnonzero((level > 0) & (level <= scale.top))  # neither equal rows nor the root cell
    stars = records(key=_key(level[inner], np.array(np.inf)), u=cells.leaders[inner], v=cells.names[inner])
    del level, inner
    keyed = (_keyed(batch, levels_of_edges(points.machine, batch, cells, scale)) for batch in batches)
    return numbered_graph(points, chain([stars], keyed), scale.top)


def one_level(points: DistributedStore, batches: Iterable[Records]) -> Graph:
    """Edges of `u`, `v` and `length` as one graph."""
    keyed = (records(key=_bits(edges["length"]), u=edges["u"], v=edges["v"]) for edges in batches)
    return numbered_graph(points, keyed, top=0)


def numbered_graph(points: DistributedStore, batches: Iterable[Records], top: int) -> Graph:
    """Edges of `key`, `u` and `v`, of which each rank keeps the spanning forest of its own.

    They stay where they are, so each level stays spread out. Four rounds. Memory: that forest, and a batch.
    """
    machine = points.machine
    edges = _local_forest(points, batches)
    sorting = Sorting(machine, edges, "key", "u", "v")
    ends_of_edge = Distributed(machine, _ends(sorting.rows))
    del sorting.rows
    ids = sorting.reverse(ends_of_edge.ids())
    del sorting
    level = (edges["key"] >> LEVEL_SHIFT).astype(np.int16) if top else np.int16(0)
    return Graph(records(id=ids, level=level, ends=_ends(edges)), ends_of_edge, top)


def drop_cycles(edges: Records, key: str, own: range = range(0)) -> Records:
    """The spanning-forest filter: the edges in order, less each that is the last on a cycle of this rank's own.

    Such an edge is never the lightest to leave a component, so whether and when it is dropped changes no choice.
    Local, and quickest for ends within the positions `own`.
    """
    order = order_by(edges[key], edges["u"], edges["v"])
    others, ends = localized(_ends(edges).take(order, axis=0), own)
    return edges.take(order[forest_of(ends, len(own) + len(others))])


def levels_of_edges(machine: Machine, edges: Records, cells: Partitions, scale: Scale) -> Array:
    """For each edge, the first level whose graph holds it.

    The graphs up to the checkpoint level t hold only edges within a cell of side alpha * t / beta, so an edge that this
    grid cuts waits for a later level. The top checkpoint level's cell is the root, and cuts nothing.
    """
    level = scale.level(edges["length"])
    last_with_a_grid = scale.top - LOG_ALPHA
    doubtful = np.flatnonzero(level <= last_with_a_grid)
    while last_with_a_grid > 0 and machine.any(len(doubtful) > 0):
        enclosing = checkpoint_level(level[doubtful]) + 1  # where those cells are kept, and the next level to try
        u_cell, v_cell = cells.find(_ends(edges.take(doubtful)), enclosing[:, None]).T
        is_cut = u_cell != v_cell
        level[doubtful[is_cut]] = enclosing[is_cut]
        doubtful = doubtful[is_cut & (enclosing <= last_with_a_grid)]
    return level


def _local_forest(points: DistributedStore, batches: Iterable[Records]) -> Records:
    """Drop cycles at the end, and whenever the edges held are many and have grown enough."""
    held: list[Records] = []  # the forest so far, and then the batches since
    for batch in batches:
        held.append(batch)
        del batch
        many = max(points.machine.budget.batch_bytes // _BYTES_TO_FILTER, points.share)
        if sum(map(len, held)) > max(many, _GROWTH * len(held[0])):
            held = [drop_cycles(np.concatenate(list(drain(held))), "key", points.own)]
    return drop_cycles(np.concatenate(list(drain(held))), "key", points.own)


def _keyed(edges: Records, level: Array) -> Records:
    return records(key=_key(level, edges["length"]), u=edges["u"], v=edges["v"])


def _key(level: Array, length: Floats) -> Ints:
    return (level.astype(np.int64) << LEVEL_SHIFT) | (_bits(length) >> (63 - LEVEL_SHIFT))


def _bits(length: Floats) -> Ints:
    """Integers in the order of the lengths. The sign bit is cleared, which -0.0 would have."""
    return length.view(np.int64) & HIGHEST


def _ends(edges: Records) -> Positions:
    return as_positions(np.stack([edges["u"], edges["v"]], axis=1))
