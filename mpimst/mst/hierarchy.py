"""Parts 1, 2 and 3 (Algorithms 2, 3 and 4): the partitions of all levels, and then the edges between them.

The partition below a level already joins the ends of every lighter edge. So in each phase an edge works for one
level only, and carries the names of its ends in the partition that this level starts from.
`steps` is the paper's h. With None every phase runs to its end, by the shortcuts of shortcuts.py.
The default needs none of the three: see `spanning_forest`.

Part 1 is one phase, Part 2 has log2(LOG_ALPHA), and Part 3 is one more, each of O(steps) rounds. Memory: `memory_need`.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Array, Bools, Records, records, select
from mpimst.arrays.hashing import Rng
from mpimst.arrays.indices import Positions
from mpimst.mpc.machine import Machine
from mpimst.mpc.partitions import Partitions, merges
from mpimst.mpc.scatter import Scatter
from mpimst.mpc.shares import Shape
from mpimst.mpc.table import reduce_by_key
from mpimst.mst.compression import compress
from mpimst.mst.contraction import minimum_forest
from mpimst.mst.graph import Graph
from mpimst.mst.layers import Tree, layered
from mpimst.mst.levels import LEVELS, LOG_ALPHA, cell_level, checkpoint_level
from mpimst.mst.shortcuts import are_ample, components, forest_edges, most_for_one_rank

_CLOSING_STEP = np.iinfo(np.int32).max  # a level's closing stars come after all its steps

# Bytes for a point at the peak, as measured with the least batches.
_BYTES_FOR_A_POINT = 292
_MORE_AT_MANY_RANKS = 60  # for each doubling, up to _MANY_RANKS
_MANY_RANKS = 64
_MORE_WITH_LAYERS = 400  # if the steps are so few that Parts 1 to 3 run in full


class Hierarchy(NamedTuple):
    graph: Graph  # the edges that join two components of the level below their own, with those as their ends
    partitions: Partitions


def part_1(machine: Machine, graph: Graph, cells: Partitions, steps: int | None, rng: Rng) -> Partitions:
    """The partition at every checkpoint level: compress from its small cells, and over-merge within the next cells up.

    The top level exceeds the diameter, so its partition is the root cell and needs no work.
    """
    if graph.top > LOG_ALPHA:
        edges = select(graph.edges, checkpoint_level(graph.edges["level"]) < graph.top)
        cells = cells.copy()
        levels = checkpoint_level(edges["level"])
        edges["ends"] = cells.find(edges["ends"], cell_level(levels)[:, None])
        _phase(machine, cells, edges, levels, 1, steps, rng)  # the next cells up stand one level above
    return cells.coarsened(np.minimum(checkpoint_level(cells.levels), graph.top))


def part_2(machine: Machine, graph: Graph, partitions: Partitions, steps: int | None, rng: Rng) -> Hierarchy:
    """The partitions at every level between the checkpoint levels too, halving the gaps in each phase."""
    edges = graph.edges.copy()
    partitions = partitions.copy()
    if graph.top > LOG_ALPHA:  # or all start from level 0, where no edge has a duplicate as its end
        edges["ends"] = partitions.find(edges["ends"], (checkpoint_level(edges["level"]) - LOG_ALPHA)[:, None])
    gap = LOG_ALPHA // 2  # log2 of the paper's kappa
    while gap:
        # The partitions are known at each multiple of 2 * gap. An edge lies between two of those, and works for the
        # level halfway if it is in that level's graph. If not, its ends move up to the partition that is found there.
        middle = (edges["level"] - 1) // (2 * gap) * (2 * gap) + gap
        is_low = edges["level"] <= middle
        _phase(machine, partitions, select(edges, is_low), middle[is_low], gap, steps, rng.derive(gap))
        high = np.flatnonzero(~is_low)
        edges["ends"][high] = partitions.lift(edges["ends"][high], middle[high, None])
        del high
        edges = select(edges, edges["ends"][:, 0] != edges["ends"][:, 1])
        gap //= 2
    return Hierarchy(replace(graph, edges=edges), partitions)


def _phase(
    machine: Machine,
    partitions: Partitions,
    edges: Records,
    levels: Array,
    gap: int,
    steps: int | None,
    rng: Rng,
) -> None:
    """Add the compressed partitions, in which incomplete components merge if they are together `gap` levels up."""
    if steps is None:
        nodes = [edges["ends"] * LEVELS + levels[:, None]]  # popped below, so that `components` can free the array
        del edges
        partitions.add(components(machine, nodes.pop(), rng))
        return
    done = compress(machine, edges["id"], levels, edges["ends"], steps, rng)
    merged = done.merged
    incomplete = done.incomplete
    finished = done.finished
    del done
    found = [merges(merged["name"], merged["level"], merged["leader"])]
    if not finished:  # the paper's over-merging
        names = incomplete["name"]
        levels = incomplete["level"]
        enclosing = partitions.lift(names, levels + gap) * LEVELS + levels
        leaders = reduce_by_key(machine, enclosing, names, np.minimum)
        found.append(select(merges(names, levels, leaders), leaders != names))
    partitions.add(np.concatenate(found))


def part_3(machine: Machine, graph: Graph, partitions: Partitions, steps: int | None, rng: Rng) -> Tree:
    """The edges that turn each partition into the next: compress again, and close with a star on what is left.

    A component's least point leads it throughout, so it can be the centre. The duplicates are such stars too.
    """
    edges = graph.edges
    if steps is None:
        chosen = forest_edges(machine, edges["id"], edges["level"], edges["ends"], rng)
        return _with_duplicates(graph.ends_of_edge.take(chosen), partitions)
    done = compress(machine, edges["id"], edges["level"], edges["ends"], steps, rng)
    # Each merge of the partitions that no step has made is left to a star.
    merged_names = Scatter.by_key(machine, done.merged["name"], done.merged["name"]).rows
    is_left = np.ones(len(partitions.names), bool)
    is_left[partitions.places(merged_names)] = False
    del merged_names
    return layered(machine, graph.ends_of_edge, done, _stars(partitions, is_left))


def spanning_forest(machine: Machine, graph: Graph, partitions: Partitions, rng: Rng) -> Tree:
    """The graph's minimum spanning forest by Borůvka's steps, and an edge to each duplicate. O(log n) rounds.

    It is what Part 3 gives with all edges in one level and no limit on its steps. Only level 0 of `partitions`
    is read.
    """
    edges = graph.edges
    if graph.ends_of_edge.length <= most_for_one_rank(machine):  # then that takes fewer rounds than any step
        chosen = forest_edges(machine, edges["id"], np.zeros(len(edges), np.int16), edges["ends"], rng)
    else:
        chosen = minimum_forest(machine, edges["id"], edges["ends"], rng)
    return _with_duplicates(graph.ends_of_edge.take(chosen), partitions)


def _with_duplicates(ends: Positions, partitions: Partitions) -> Tree:
    """The tree of these edges, and of one from each duplicate to the first point that equals it."""
    stars = _stars(partitions, partitions.levels == 0)
    to_duplicates = np.stack([stars["name"], stars["leader"]], axis=1)
    return Tree(records(ends=np.concatenate([ends, to_duplicates])))


def _stars(partitions: Partitions, is_left: Bools) -> Records:
    """Those merges of the partitions, with the fields of `Compression.merged`."""
    level = partitions.levels[is_left].astype(np.int32)
    step = np.int32(_CLOSING_STEP)
    return records(name=partitions.names[is_left], level=level, step=step, leader=partitions.leaders[is_left])


def memory_need(shape: Shape, steps: int, is_default: bool = False) -> int:
    """A rank keeps at most a forest of its edges, so it keeps more for each of its points as more of them leave it.

    is_default: with ample steps the tree comes from `spanning_forest`, which holds less than leader compression.
    """
    few_ranks = 4 if is_default and are_ample(steps, shape.n) else 2
    doublings = max(math.log2(min(shape.ranks, _MANY_RANKS) / few_ranks), 0)
    more = _MORE_AT_MANY_RANKS * doublings
    if not are_ample(steps, shape.n):
        more += _MORE_WITH_LAYERS
    return shape.share * round(_BYTES_FOR_A_POINT + more)
