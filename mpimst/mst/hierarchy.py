"""Parts 1, 2 and 3 (Algorithms 2, 3 and 4): the partitions of all levels, and then the edges between them.

The partition below a level already joins the ends of every lighter edge. So in each phase an edge works for one
level only, and carries the names of its ends in the partition that this level starts from.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mpimst.arrays import records, select
from mpimst.arrays.hashing import Rng
from mpimst.mpc.machine import Machine
from mpimst.mpc.partitions import Partitions, merges
from mpimst.mpc.route import Route
from mpimst.mpc.shares import Shape
from mpimst.mpc.table import reduce_by_key
from mpimst.mst.compression import Compression, compress
from mpimst.mst.graph import Graph
from mpimst.mst.layers import Tree, layered
from mpimst.mst.levels import LEVELS, LOG_ALPHA, cell_level, checkpoint

_CLOSING_STEP = np.iinfo(np.int32).max

_BYTES_FOR_A_POINT, _MORE_FOR_A_RANK, _MOST_FOR_A_POINT = 500, 110, 1400


class Hierarchy(NamedTuple):
    graph: Graph  # the edges that join two components of the level below their own, with those as their ends
    partitions: Partitions


def part_1(machine: Machine, graph: Graph, cells: Partitions, steps: int, rng: Rng) -> Partitions:
    """The partition at every checkpoint: compress from its small cells, and over-merge within the next cells up.

    The top checkpoint exceeds the diameter, so its partition is the root cell and needs no work.
    """
    edges = select(graph.edges, checkpoint(graph.edges["level"]) < graph.top)
    levels = checkpoint(edges["level"])
    done = compress(machine, edges["id"], levels, cells.find(edges["ends"], cell_level(levels)[:, None]), steps, rng)
    cells = cells.copy()
    _over_merge(machine, cells, done, gap=1)  # the next cells up stand one level above
    return cells.coarsened(np.minimum(checkpoint(cells.levels), graph.top))


def part_2(machine: Machine, graph: Graph, partitions: Partitions, steps: int, rng: Rng) -> Hierarchy:
    """The partitions at every level between the checkpoints too, halving the gaps in each phase."""
    edges, partitions = graph.edges.copy(), partitions.copy()
    edges["ends"] = partitions.find(edges["ends"], (checkpoint(edges["level"]) - LOG_ALPHA)[:, None])
    gap = LOG_ALPHA
    while gap := gap // 2:  # log2 of the paper's kappa
        middle = (edges["level"] - 1) // (2 * gap) * (2 * gap) + gap
        low = edges["level"] <= middle
        done = compress(machine, edges["id"][low], middle[low], edges["ends"][low], steps, rng.derive(gap))
        _over_merge(machine, partitions, done, gap)
        edges["ends"][~low] = partitions.lift(edges["ends"][~low], middle[~low, None])
        edges = select(edges, edges["ends"][:, 0] != edges["ends"][:, 1])
    return Hierarchy(replace(graph, edges=edges), partitions)


def _over_merge(machine: Machine, partitions: Partitions, done: Compression, gap: int) -> None:
    """Add the compressed partitions, in which incomplete components merge if they are together `gap` levels up."""
    merged, incomplete = done.merged, done.incomplete
    found = [merges(merged["name"], merged["level"], merged["leader"])]
    if not done.finished:
        names, levels = incomplete["name"], incomplete["level"]
        enclosing = partitions.lift(names, levels + gap) * LEVELS + levels
        leaders = reduce_by_key(machine, enclosing, names, np.minimum)
        found.append(select(merges(names, levels, leaders), leaders != names))
    partitions.add(np.concatenate(found))


def part_3(machine: Machine, graph: Graph, partitions: Partitions, steps: int, rng: Rng) -> Tree:
    """The edges that turn each partition into the next: compress again, and close with a star on what is left."""
    edges = graph.edges
    done = compress(machine, edges["id"], edges["level"], edges["ends"], steps, rng)

    # A component's least point leads it throughout, so it can be the centre. The duplicates are such stars too.
    compressed = Route.by_key(machine, done.merged["name"], done.merged["name"]).rows
    left = np.ones(len(partitions.names), bool)
    left[partitions.places(compressed)] = False
    stars = records(
        name=partitions.names[left],
        level=partitions.levels[left],
        step=np.int32(_CLOSING_STEP),
        leader=partitions.leaders[left],
    )
    return layered(machine, graph.ends_of_edge, done, stars)


def memory_need(shape: Shape) -> int:
    """A rank keeps at most a forest of its edges, so it keeps more for each of its points as the ranks grow."""
    return shape.share * min(_BYTES_FOR_A_POINT + _MORE_FOR_A_RANK * shape.ranks, _MOST_FOR_A_POINT)
