"""The stages that find the tree, by each method."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from mpimst.arrays import Ints, Records, drain, records
from mpimst.geometry.grid import Grid
from mpimst.geometry.points import Points
from mpimst.geometry.quadtree import quadtree
from mpimst.hashing import Dice
from mpimst.io.checkpoint import Checkpoints
from mpimst.mpc.machine import Machine
from mpimst.mpc.nesting import Nesting
from mpimst.mst.baselines import boruvka, embedding_path
from mpimst.mst.exact import exact_tree
from mpimst.mst.graph import Graph, level_graphs, one_level
from mpimst.mst.hierarchy import part_1, part_2, part_3
from mpimst.mst.layers import Tree
from mpimst.mst.levels import Scale
from mpimst.mst.weights import weigh
from mpimst.neighbourhood import Neighbourhood
from mpimst.options import Options
from mpimst.spanner.lsh import Family, lsh_spanner
from mpimst.states import graph_state, restored_graph


def find_tree(
    machine: Machine, points: Points, around: Neighbourhood, cells: Nesting, options: Options, checkpoints: Checkpoints
) -> Tree:
    """`cells` starts as the partition into equal rows."""
    dice, ids = Dice(options.seed), around.ids
    saved = None if options.method == "quadtree" else checkpoints.load("graph", restored_graph)
    if options.min_samples and (saved or not options.uses_cells):
        around.lists()
    if options.method == "quadtree":
        with machine.stage("quadtree"):
            path = embedding_path(machine, points, ids, dice.about("embedding"))
            return Tree(records(ends=np.concatenate([path, np.stack([cells.names, cells.leaders], axis=1)])))
    if saved:
        graph, cells = saved
    else:
        graph = (_level_graphs if options.method == "hierarchy" else _one_graph)(
            machine, points, around, cells, options
        )
        checkpoints.save("graph", graph_state(graph, cells))
    if options.method == "hierarchy":
        return _hierarchy(machine, graph, cells, options.steps, dice)
    with machine.stage("boruvka"):
        tree = boruvka(machine, graph, dice.about("boruvka"))
    if options.method == "boruvka":
        return tree
    with machine.stage("all pairs"):
        edges = weigh(machine, points, tree.edges)
        del saved, graph, tree
        return exact_tree(machine, points, ids, edges, dice.about("exact"))


def _hierarchy(machine: Machine, graph: Graph, cells: Nesting, steps: int, dice: Dice) -> Tree:
    """The paper's algorithm."""
    with machine.stage("part 1"):
        partitions = part_1(machine, graph, cells, steps, dice.about("part 1"))
    with machine.stage("part 2"):
        part_2(machine, graph, partitions, steps, dice.about("part 2"))
    with machine.stage("part 3"):
        return part_3(machine, graph, partitions, steps, dice.about("part 3"))


def _one_graph(machine: Machine, points: Points, around: Neighbourhood, cells: Nesting, options: Options) -> Graph:
    duplicates = records(u=cells.leaders, v=cells.names, length=0.0)
    batches = (
        drain(around.spanner()) if options.uses_cells else lsh_edges(machine, points, around.ids, cells, options)[0]
    )
    with machine.stage("graph" if options.uses_cells else "spanner"):
        return one_level(machine, chain([duplicates], around.reweighed(batches)))


def _level_graphs(machine: Machine, points: Points, around: Neighbourhood, cells: Nesting, options: Options) -> Graph:
    if not options.uses_cells:
        batches, scale = lsh_edges(machine, points, around.ids, cells, options)
        with machine.stage("spanner"):
            return level_graphs(machine, around.reweighed(batches), cells, scale)
    edges = around.spanner()
    with machine.stage("quadtree"):
        scale = Scale.spanning(machine, edges, points.diameter)
        cells.extend(quadtree(machine, points, around.ids, scale.grids(), Dice(options.seed).about("quadtree")))
    with machine.stage("levels"):
        return level_graphs(machine, around.reweighed(drain(edges)), cells, scale)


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
