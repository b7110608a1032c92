"""The stages that find the tree, by each method."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from mpimst.arrays import Ints, Records, drain, records
from mpimst.geometry.grid import Grid
from mpimst.geometry.points import Points
from mpimst.geometry.quadtree import quadtree
from mpimst.hashing import Dice
from mpimst.mpc.machine import Machine
from mpimst.mpc.nesting import Nesting
from mpimst.mst.baselines import boruvka, embedding_path
from mpimst.mst.exact import exact_tree
from mpimst.mst.graph import Graph, level_graphs, one_level
from mpimst.mst.hierarchy import part_1, part_2, part_3
from mpimst.mst.layers import Tree
from mpimst.mst.levels import Scale
from mpimst.mst.weights import weigh
from mpimst.options import Options
from mpimst.spanner.cells import cells_spanner
from mpimst.spanner.lsh import Family, lsh_spanner


def by_hierarchy(machine: Machine, points: Points, ids: Ints, cells: Nesting, options: Options) -> Tree:
    """The paper's algorithm. `cells` starts as the partition into equal rows, and `ids` lead its parts."""
    dice, steps = Dice(options.seed), options.steps
    graph = _level_graphs(machine, points, ids, cells, options)
    with machine.stage("part 1"):
        partitions = part_1(machine, graph, cells, steps, dice.about("part 1"))
    with machine.stage("part 2"):
        part_2(machine, graph, partitions, steps, dice.about("part 2"))
    with machine.stage("part 3"):
        return part_3(machine, graph, partitions, steps, dice.about("part 3"))


def by_boruvka(machine: Machine, points: Points, ids: Ints, cells: Nesting, options: Options) -> Tree:
    dice, duplicates = Dice(options.seed), records(u=cells.leaders, v=cells.names, length=0.0)
    if options.spanner == "lsh":
        batches = lsh_edges(machine, points, ids, cells, options)[0]
    with machine.stage("spanner"):
        if options.spanner == "cells":
            batches = drain(cells_spanner(machine, points, ids, options, dice.about("spanner")))
        graph = one_level(machine, chain([duplicates], batches))
    with machine.stage("boruvka"):
        return boruvka(machine, graph, dice.about("boruvka"))


def by_quadtree(machine: Machine, points: Points, ids: Ints, cells: Nesting, options: Options) -> Tree:
    with machine.stage("quadtree"):
        path = embedding_path(machine, points, ids, Dice(options.seed).about("embedding"))
        return Tree(records(ends=np.concatenate([path, np.stack([cells.names, cells.leaders], axis=1)])))


def exactly(machine: Machine, points: Points, ids: Ints, cells: Nesting, options: Options) -> Tree:
    edges = by_boruvka(machine, points, ids, cells, options).edges
    with machine.stage("all pairs"):
        edges = weigh(machine, points, edges)
        return exact_tree(machine, points, ids, edges, Dice(options.seed).about("exact"))


METHODS = {"hierarchy": by_hierarchy, "boruvka": by_boruvka, "quadtree": by_quadtree, "exact": exactly}


def _level_graphs(machine: Machine, points: Points, ids: Ints, cells: Nesting, options: Options) -> Graph:
    if options.spanner == "lsh":
        batches, scale = lsh_edges(machine, points, ids, cells, options)
        with machine.stage("spanner"):
            return level_graphs(machine, batches, cells, scale)
    dice = Dice(options.seed)
    with machine.stage("spanner"):
        edges = cells_spanner(machine, points, ids, options, dice.about("spanner"))
    with machine.stage("quadtree"):
        scale = Scale.spanning(machine, edges, points.diameter)
        cells.extend(quadtree(machine, points, ids, scale.grids(), dice.about("quadtree")))
    with machine.stage("levels"):
        return level_graphs(machine, drain(edges), cells, scale)


def lsh_edges(
    machine: Machine, points: Points, ids: Ints, cells: Nesting, options: Options
) -> tuple[Iterator[Records], Scale]:
    """Add the quadtree to `cells`. The spanner within it is too large to hold, so it is found as it is read."""
    dice = Dice(options.seed)
    with machine.stage("quadtree"):
        grid = Grid(points, dice.about("grid"))
        scale = Scale.between(grid.log_side, points.diameter)
        cells.extend(quadtree(machine, points, ids, scale.grids(), dice.about("quadtree")))
    family = Family.of(points.length, options.epsilon)
    return lsh_spanner(machine, points, ids, grid, cells, scale.enclosures(), family, dice.about("lsh")), scale
