"""The stages that find the tree: one function for each `--method`, under its name."""

from typing import NamedTuple

from mpimst.arrays import Records
from mpimst.arrays.hashing import Rng
from mpimst.base.options import Options
from mpimst.geometry.points import Duplicates, Points
from mpimst.mst import baselines
from mpimst.mst.candidates import (
    graph_of,
    graph_of_distinct,
    graph_of_lsh,
    grid_quadtree,
    levels_of,
    levels_of_lsh,
    spanning_quadtree,
)
from mpimst.mst.exact import exact_tree
from mpimst.mst.hierarchy import part_1, part_2, part_3, spanning_forest
from mpimst.mst.layers import Tree
from mpimst.mst.shortcuts import are_ample
from mpimst.pipeline.stages import Pending, Stages
from mpimst.pipeline.states import StoredForms
from mpimst.spanner.neighbourhood import Neighbourhood


class Inputs(NamedTuple):
    """What a method may use. What is pending is computed only if one of its stages takes it."""

    points: Points
    duplicates: Duplicates
    edges: Pending[list[Records]]  # of the `cells` spanner
    neighbours: Pending[Neighbourhood]  # its `points` have their core distances, under --min-samples
    options: Options
    stored: StoredForms


def hierarchy(stage: Stages, inputs: Inputs) -> Pending[Tree]:
    """The paper's three parts; or, by default, the minimum spanning forest of the `cells` or k-d spanner.

    The quadtree and Parts 1 and 2 exist to bound what a limit on the steps can cost, and the `lsh` spanner is built in
    the quadtree's cells. With neither, they only do harm: an edge between two cells loses to a heavier one.
    """
    options = inputs.options
    if options.paper or not are_ample(options.steps, inputs.points.total):
        return _three_parts(stage, inputs, options.steps)
    if options.uses_ivf:
        return _spanning_forest(stage, inputs)
    return _three_parts(stage, inputs, steps=None)


def _spanning_forest(stage: Stages, inputs: Inputs) -> Pending[Tree]:
    """The default: Borůvka's steps on the whole spanner."""
    _, duplicates, edges, neighbours, options, stored = inputs
    whole = stage("graph", graph_of_distinct, neighbours, duplicates, edges, saved=stored.graph)
    return stage("boruvka", spanning_forest, whole.graph, whole.cells, Rng(options.seed).derive("boruvka"))


def _three_parts(stage: Stages, inputs: Inputs, steps: int | None) -> Pending[Tree]:
    """`steps` limits each phase. With None the phases run to their end, by the shortcuts of mst/shortcuts.py."""
    points, duplicates, edges, neighbours, options, stored = inputs
    rng = Rng(options.seed)
    if options.uses_ivf:
        cells = stage("quadtree", spanning_quadtree, points, duplicates, edges, rng)
        levels = stage("levels", levels_of, neighbours, edges, cells, saved=stored.graph)
    else:
        cells = stage("quadtree", grid_quadtree, points, duplicates, rng)
        levels = stage(
            "spanner", levels_of_lsh, neighbours, duplicates, cells, options.epsilon, rng, saved=stored.graph
        )
    at_checkpoint_levels = stage("part 1", part_1, levels.graph, levels.cells, steps, rng.derive("part 1"))
    at_all_levels = stage("part 2", part_2, levels.graph, at_checkpoint_levels, steps, rng.derive("part 2"))
    return stage("part 3", part_3, at_all_levels.graph, at_all_levels.partitions, steps, rng.derive("part 3"))


def boruvka(stage: Stages, inputs: Inputs) -> Pending[Tree]:
    """The baseline: the minimum spanning tree of either spanner."""
    points, duplicates, edges, neighbours, options, stored = inputs
    rng = Rng(options.seed)
    if options.uses_ivf:
        whole = stage("graph", graph_of, neighbours, duplicates, edges, saved=stored.graph)
    else:
        cells = stage("quadtree", grid_quadtree, points, duplicates, rng)
        whole = stage("spanner", graph_of_lsh, neighbours, duplicates, cells, options.epsilon, rng, saved=stored.graph)
    return stage("boruvka", baselines.boruvka, whole.graph, rng.derive("boruvka"))


def quadtree(stage: Stages, inputs: Inputs) -> Pending[Tree]:
    """The baseline that takes a constant number of rounds: the tree embedding."""
    rng = Rng(inputs.options.seed).derive("embedding")
    return stage("quadtree", baselines.embedding_tree, inputs.points, inputs.duplicates, rng)


def exact(stage: Stages, inputs: Inputs) -> Pending[Tree]:
    """Borůvka's tree, mended by a pass over all pairs."""
    _, duplicates, _, neighbours, options, stored = inputs
    rng = Rng(options.seed).derive("exact")
    start = boruvka(stage, inputs)
    return stage("all pairs", exact_tree, neighbours.points, duplicates.distinct, start.edges, rng, stored.in_exact)
