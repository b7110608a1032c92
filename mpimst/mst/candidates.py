"""From either spanner to the quadtree, and to the graph in which the tree is sought.

The IVF and k-d spanners give their edges whole, as a list of batches of `u`, `v` and `length`. The paper's LSH spanner
is read as it is found. From either comes a graph for each level, for Parts 1 to 3, or one graph, for Borůvka's steps.
"""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Bools, Records, drain, records, select, unique
from mpimst.arrays.hashing import Rng
from mpimst.geometry.grid import Grid
from mpimst.geometry.points import Duplicates, Points
from mpimst.geometry.quadtree import quadtree
from mpimst.mpc.machine import Machine
from mpimst.mpc.partitions import Partitions
from mpimst.mpc.scatter import Scatter
from mpimst.mst.graph import Graph, level_graphs, one_level
from mpimst.mst.levels import LOG_ALPHA, Scale
from mpimst.spanner.lsh import Family, lsh_spanner
from mpimst.spanner.neighbourhood import Neighbourhood, reweighed


class Quadtree(NamedTuple):
    cells: Partitions  # with the equal rows as level 0
    scale: Scale


class CandidateGraph(NamedTuple):
    graph: Graph
    cells: Partitions  # the quadtree's; or only the equal rows, if the graph has one level


def spanning_quadtree(
    machine: Machine, points: Points, duplicates: Duplicates, edges: list[Records], rng: Rng
) -> Quadtree:
    """From the shortest of the `edges` up, which must connect the points.

    The top level's graph is then connected without stars, and no grid cuts its edges. So only the ends of edges up to
    the checkpoint level before it need cells.
    """
    scale = Scale.spanning(machine, edges, points.diameter)
    short = [select(batch, scale.level(batch["length"]) <= scale.top - LOG_ALPHA) for batch in edges]
    ends = unique(np.concatenate([batch[end] for batch in short for end in ("u", "v")]))[0]
    del short
    wanted = np.zeros(len(points), bool)
    wanted[points.local_indices_of(Scatter(machine, ends, points.owner(ends)).rows)] = True
    return _quadtree(machine, points, duplicates, scale, rng, wanted)


def grid_quadtree(machine: Machine, points: Points, duplicates: Duplicates, rng: Rng) -> Quadtree:
    """From the side of the paper's grid up."""
    scale = Scale.between(Grid(points, rng.derive("grid")).log_side, points.diameter)
    return _quadtree(machine, points, duplicates, scale, rng)


def _quadtree(
    machine: Machine, points: Points, duplicates: Duplicates, scale: Scale, rng: Rng, wanted: Bools | None = None
) -> Quadtree:
    merged = quadtree(machine, points, duplicates.distinct, scale.grids(), rng.derive("quadtree"), wanted)
    return Quadtree(duplicates.equal_rows.extended(merged), scale)


def levels_of(machine: Machine, neighbours: Neighbourhood, edges: list[Records], tree: Quadtree) -> CandidateGraph:
    """A graph for each level. Empties `edges`."""
    return _many_levels(neighbours, drain(edges), tree)


def graph_of(
    machine: Machine, neighbours: Neighbourhood, duplicates: Duplicates, edges: list[Records]
) -> CandidateGraph:
    """One graph, with an edge of length 0 to each duplicate. Empties `edges`."""
    return _one_graph(machine, neighbours, duplicates, drain(edges))


def graph_of_distinct(
    machine: Machine, neighbours: Neighbourhood, duplicates: Duplicates, edges: list[Records]
) -> CandidateGraph:
    """`graph_of` without the edges to duplicates, which need no search. Empties `edges`."""
    graph = one_level(neighbours.points, _taken_in(drain(edges), neighbours))
    return CandidateGraph(graph, duplicates.equal_rows)


def levels_of_lsh(
    machine: Machine, neighbours: Neighbourhood, duplicates: Duplicates, tree: Quadtree, epsilon: float, rng: Rng
) -> CandidateGraph:
    """`levels_of` the LSH spanner."""
    batches = lsh_edges(machine, neighbours.points, duplicates, tree, epsilon, rng)
    return _many_levels(neighbours, batches, tree)


def graph_of_lsh(
    machine: Machine, neighbours: Neighbourhood, duplicates: Duplicates, tree: Quadtree, epsilon: float, rng: Rng
) -> CandidateGraph:
    """`graph_of` the LSH spanner."""
    batches = lsh_edges(machine, neighbours.points, duplicates, tree, epsilon, rng)
    return _one_graph(machine, neighbours, duplicates, batches)


def lsh_edges(
    machine: Machine, points: Points, duplicates: Duplicates, tree: Quadtree, epsilon: float, rng: Rng
) -> Iterator[Records]:
    """This spanner is too large to hold, so it is found as it is read."""
    grid = Grid(points, rng.derive("grid"))
    family = Family.of(points.total, epsilon)
    levels = tree.scale.enclosures()
    return lsh_spanner(machine, points, duplicates.distinct, grid, tree.cells, levels, family, rng.derive("lsh"))


def _many_levels(neighbours: Neighbourhood, batches: Iterable[Records], tree: Quadtree) -> CandidateGraph:
    graph = level_graphs(neighbours.points, _taken_in(batches, neighbours), tree.cells, tree.scale)
    return CandidateGraph(graph, tree.cells)


def _one_graph(
    machine: Machine, neighbours: Neighbourhood, duplicates: Duplicates, batches: Iterable[Records]
) -> CandidateGraph:
    equal = duplicates.equal_rows
    zeros = records(u=equal.leaders, v=equal.names, length=0.0)
    graph = one_level(neighbours.points, chain([zeros], _taken_in(batches, neighbours)))
    return CandidateGraph(graph, equal)


def _taken_in(batches: Iterable[Records], neighbours: Neighbourhood) -> Iterator[Records]:
    """The spanner's edges with the weights that the tree goes by. They are counted for the trace as they pass."""
    trace = neighbours.points.machine.ledger.trace

    def counted(batch: Records) -> Records:
        trace.count_spanner_edges(len(batch))
        return batch

    return map(counted, reweighed(batches, neighbours))  # unlike a generator, this keeps no batch alive
