"""The levels t = 1, 2, 4, ... and the graph of each.

A level is log2 t, counted so that level 0 joins only duplicates and the top level exceeds the diameter. Every
LOG_ALPHA-th level is a checkpoint, t = alpha^k.
"""

from dataclasses import dataclass

import numpy as np

from mpimst.arrays import Array, Floats, Records, order_by, records, select
from mpimst.geometry.forest import lightest_forest
from mpimst.mpc.machine import Machine
from mpimst.mpc.nesting import Nesting
from mpimst.mpc.sort import Sorting
from mpimst.mpc.spread import Spread

LOG_ALPHA, LOG_BETA = 16, 4
LEVELS = 4096  # more than float64 has exponents


def checkpoint(level: Array) -> Array:
    """The first checkpoint at or above a level."""
    return -(-level // LOG_ALPHA) * LOG_ALPHA


def cell_level(checkpoint: Array) -> Array:
    """Where a Nesting keeps the cells of side t / beta for a checkpoint t: just above the checkpoint before it."""
    return checkpoint - LOG_ALPHA + 1


@dataclass(frozen=True)
class Scale:
    top: int  # the highest level, a checkpoint
    log_unit: int  # level j holds lengths up to 2 ** (j + log_unit)

    @classmethod
    def spanning(cls, machine: Machine, lengths: Floats, diameter: float) -> "Scale":
        """The fewest checkpoints that reach from the shortest edge to the diameter. One round."""
        shortest = machine.each(lengths.min(where=lengths > 0, initial=diameter)).min()
        low, high = np.frexp([shortest, diameter])[1]
        top = int(checkpoint(high - low + 1))
        return cls(top, int(high) - top)

    def level(self, lengths: Floats) -> Array:
        return np.where(lengths > 0, np.frexp(lengths)[1] - self.log_unit, 1).clip(1, self.top).astype(np.int16)

    def grids(self) -> list[tuple[int, int]]:
        """The level and log2 of the side of each checkpoint's cells, and of the root cell above them."""
        checkpoints = np.arange(LOG_ALPHA, self.top + LOG_ALPHA + 1, LOG_ALPHA)
        return list(
            zip(cell_level(checkpoints).tolist(), (checkpoints + self.log_unit - LOG_BETA).tolist(), strict=True)
        )


@dataclass(frozen=True)
class Graph:
    """The graphs of all levels: each holds the edges of that `level` and below.

    Ids number the edges by (level, length, u, v). That order is the same on any ranks, though the ids are not.
    """

    edges: Records  # this rank's, in order of id: `id`, `level`, and the two `ends`
    ends_of_edge: Spread
    top: int


def assign_levels(machine: Machine, edges: Records, cells: Nesting, scale: Scale) -> Records:
    """The spanner's edges and a star on each cell, each with the first level whose graph holds it.

    The graphs up to checkpoint t hold only edges within a cell of side alpha * t / beta, so an edge that this grid
    cuts waits for a later level. The stars make each small cell connected at its checkpoint, which Part 1 relies on;
    they come last in their level, so the tree takes one only where the spanner has missed a shorter way.
    """
    level = scale.level(edges["length"])
    doubtful = np.flatnonzero(level <= scale.top - LOG_ALPHA)
    while machine.any(len(doubtful) > 0):
        enclosing = checkpoint(level[doubtful]) + 1
        cut = cells.find(edges["u"][doubtful], enclosing) != cells.find(edges["v"][doubtful], enclosing)
        level[doubtful[cut]] = enclosing[cut]
        doubtful = doubtful[cut & (enclosing <= scale.top - LOG_ALPHA)]
    stars = records(level=checkpoint(cells.levels).astype(np.int16), length=np.inf, u=cells.leaders, v=cells.names)
    stars = select(stars, (stars["level"] > 0) & (stars["level"] <= scale.top))
    return np.concatenate([records(level=level, length=edges["length"], u=edges["u"], v=edges["v"]), stars])


def drop_cycles(edges: Records) -> Records:
    """The edges in order, less each that is the last on a cycle of this rank's own. Local.

    Such an edge is never the lightest to leave a component, so dropping it changes no later choice.
    """
    order = order_by(edges["level"], edges["length"], edges["u"], edges["v"])
    return edges.take(order[lightest_forest(np.stack([edges["u"][order], edges["v"][order]], axis=1))])


def number_edges(machine: Machine, edges: Records, top: int) -> Graph:
    """Number edges that are in order on each rank. They stay where they are, so each level stays spread out."""
    sorting = Sorting(machine, edges, "level", "length", "u", "v")
    ends_of_edge = Spread(machine, np.stack([sorting.rows["u"], sorting.rows["v"]], axis=1))
    ids = sorting.back(ends_of_edge.ids())
    del sorting
    numbered = records(id=ids, level=edges["level"], ends=np.stack([edges["u"], edges["v"]], axis=1))
    return Graph(numbered, ends_of_edge, top)
