"""The stages of a run, in the order of the paper."""

from typing import Any

import numpy as np

from mpimst.arrays import Array
from mpimst.arrays.hashing import Rng
from mpimst.base.options import Options
from mpimst.cluster.clump_search import clump_datasets
from mpimst.euler.tour import euler_tour
from mpimst.geometry.points import Points, first_equal_rows
from mpimst.geometry.view import view
from mpimst.kdtree import boxes
from mpimst.kdtree.spanner import kd_spanner
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import roll
from mpimst.mst.audit import audit
from mpimst.mst.weights import weighed
from mpimst.pipeline import methods
from mpimst.pipeline.stages import Pending, Stages
from mpimst.pipeline.states import StoredForms
from mpimst.spanner.graph import neighbour_graph
from mpimst.spanner.hierarchical_kmeans import hierarchical_kmeans
from mpimst.spanner.ivf import ivf_spanner
from mpimst.spanner.neighbourhood import Neighbourhood, list_width, neighbourhood
from mpimst.spanner.placement import place
from mpimst.spanner.tuning import Tuning
from mpimst.store.checkpoint import Checkpoints
from mpimst.store.manifest import ARCS, CLUMP_LINKS, DISTANCES, EDGES, INDICES, ORDER, VIEW, WEIGHTS
from mpimst.tsp.candidates import candidates
from mpimst.tsp.polish import polished
from mpimst.tsp.shortcut import shortcut_tour


def outline(stage: Stages, points: Points, options: Options) -> dict[str, Pending[Any]]:
    """All that a run can yield. Only the stages that lead to what is asked for will run."""
    rng, tuning, listed = Rng(options.seed).derive, Tuning.of(options), list_width(options)
    equal = stage("duplicates", first_equal_rows, points)
    few = boxes.suits(points)
    divide = boxes.divide if few else hierarchical_kmeans
    points, duplicates, cells = stage("placement", place, points, equal, rng("placement"), divide)()
    first, ids, saved = duplicates.first, duplicates.distinct, StoredForms(stage.checkpoints, points, options)
    search = (kd_spanner, points, duplicates, options.min_samples) if few else (ivf_spanner, points, cells, tuning)
    spanner = stage("spanner", *search, rng("spanner"), listed, saved.visits)
    neighbours = stage("neighbours", neighbourhood, points, first, spanner.neighbours, options, saved=saved.neighbours)
    weighted = neighbours if _come_before_the_tree(options) else Pending(lambda: Neighbourhood(points, None))
    inputs = methods.Inputs(points, duplicates, spanner.edges, weighted, options, saved)
    tree = stage("weights", weighed, weighted.points, getattr(methods, options.method)(stage, inputs), saved=saved.tree)
    bound = stage(
        "audit", audit, weighted.points, ids, tree.edges, options.audit, rng("audit"), saved.samples, saved=saved.audit
    )
    arcs = stage("euler tour", euler_tour, tree, points.length, options.euler, rng("euler"), saved=saved.arcs)
    shortcut = stage("tsp tour", shortcut_tour, points, arcs)
    partners = stage("candidates", candidates, points, neighbours.lists, tree.edges)
    tour = stage("polish", polished, points, shortcut, first, partners, options.polish, rng("polish"), saved.sweeps)
    graph = stage("neighbour graph", neighbour_graph, points, first, neighbours.lists, options.neighbours)
    wanted: dict[str, Pending[Any]] = {"points": Pending(lambda: points), "tree": tree}
    wanted |= {"bound": bound} if options.audit else {}
    wanted |= {"arcs": arcs} if options.reaches("euler") else {}
    wanted |= {"shortcut": shortcut, "tour": tour if options.polishes else shortcut} if options.reaches("tour") else {}
    return wanted | ({"graph": graph, "lists": neighbours.lists} if options.neighbours else {})


def _come_before_the_tree(options: Options) -> bool:
    """Whether the neighbours do: because they weigh its edges, or so that they are saved with its spanner."""
    return options.min_samples is not None or (options.needs_neighbours and options.uses_ivf)


def solve(
    machine: Machine, points: Points, options: Options, checkpoints: Checkpoints | None = None, with_view: bool = False
) -> tuple[dict[str, Array], dict[str, float | None]]:
    """This rank's part of each dataset of the result, and the totals. Leaves the rows of `points` in another order."""
    stages = outline(Stages(machine, checkpoints or Checkpoints(machine)), points, options)
    found = {name: stage() for name, stage in stages.items()}
    points, edges = found["points"], found["tree"].edges
    arrays = {EDGES: np.stack([edges["u"], edges["v"]], axis=1), WEIGHTS: edges["weight"].copy()}
    totals = {"mst_weight": found["tree"].weight, "tour_length": None, "shortcut_length": None}
    if "bound" in found:
        totals["ratio_bound"] = found["bound"]
    if "graph" in found:
        arrays[INDICES], arrays[DISTANCES] = found["graph"]
    with machine.unstoppable(), machine.stage("input rows"):
        if "arcs" in found:
            heads = points.input_rows_at(found["arcs"][:, 1])
            arrays[ARCS] = np.stack([roll(machine, heads), heads], axis=1)
        if "tour" in found:
            arrays[ORDER] = points.input_rows_at(found["tour"].cities)
            totals["tour_length"], totals["shortcut_length"] = found["tour"].length, found["shortcut"].length
        if with_view:
            arrays[VIEW] = view(points, Rng(options.seed).derive("view"))
    if options.neighbours:
        lists = [found["lists"]]
        del stages, found, edges  # a second search needs their room
        with machine.stage("clumps"):
            arrays |= clump_datasets(machine, points, options, arrays.__getitem__, lists)
            if CLUMP_LINKS in arrays:
                totals["clumps"] = int(machine.each(len(arrays[CLUMP_LINKS])).sum())
    return arrays, totals
