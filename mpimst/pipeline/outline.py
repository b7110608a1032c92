"""The stages of a run, in the order of the paper."""

from typing import Any

import numpy as np

from mpimst.arrays import Array
from mpimst.arrays.hashing import Rng
from mpimst.base.options import Options
from mpimst.euler.tour import euler_tour
from mpimst.geometry.points import Points, find_duplicates
from mpimst.mpc.machine import Machine
from mpimst.mst.audit import audit
from mpimst.mst.weights import weighed
from mpimst.pipeline import methods
from mpimst.pipeline.stages import Pending, Stages
from mpimst.pipeline.states import StoredForms
from mpimst.spanner.cells import cells_spanner
from mpimst.spanner.graph import neighbour_graph
from mpimst.spanner.neighbourhood import Neighbourhood, list_width, neighbourhood
from mpimst.spanner.tuning import Tuning
from mpimst.store.checkpoint import Checkpoints
from mpimst.store.manifest import ARCS, DISTANCES, EDGES, INDICES, ORDER, WEIGHTS
from mpimst.tsp.polish import polished
from mpimst.tsp.shortcut import shortcut_tour


def outline(stage: Stages, points: Points, options: Options) -> dict[str, Pending[Any]]:
    """All that a run can yield. Only the stages that lead to what is asked for will run."""
    rng, saved = Rng(options.seed).derive, StoredForms(points, options)
    duplicates = stage("duplicates", find_duplicates, points)
    first, ids = duplicates.first, duplicates.distinct
    spanner = stage("spanner", cells_spanner, points, ids, Tuning.of(options), rng("spanner"), list_width(options))
    neighbours = stage("neighbours", neighbourhood, points, first, spanner.neighbours, options, saved=saved.neighbours)
    weighted = neighbours if _come_before_the_tree(options) else Pending(lambda: Neighbourhood(points, None))
    tree = getattr(methods, options.method)(stage, methods.Inputs(points, duplicates, spanner.edges, weighted, options))
    tree = stage("weights", weighed, weighted.points, tree, saved=saved.tree)
    bound = stage("audit", audit, weighted.points, ids, tree.edges, options.audit, rng("audit"), saved=saved.audit)
    arcs = stage("euler tour", euler_tour, tree, points.length, options.euler, rng("euler"), saved=saved.arcs)
    shortcut = stage("tsp tour", shortcut_tour, points, arcs)
    tour = stage("polish", polished, points, shortcut, first, neighbours, tree.edges, options.polish, rng("polish"))
    tour = tour if options.polishes else shortcut
    graph = stage("neighbour graph", neighbour_graph, points, first, neighbours.lists, options.neighbours)
    return {"tree": tree, "bound": bound, "arcs": arcs, "shortcut": shortcut, "tour": tour, "graph": graph}


def _come_before_the_tree(options: Options) -> bool:
    """Whether the neighbours do: because they weigh its edges, or so that they are saved with its spanner."""
    return options.min_samples is not None or (options.needs_neighbours and options.uses_cells)


def solve(
    machine: Machine, points: Points, options: Options, checkpoints: Checkpoints | None = None
) -> tuple[dict[str, Array], dict[str, float | None]]:
    """This rank's part of each dataset of the result, and the totals."""
    wanted = {"tree": True, "bound": options.audit, "arcs": options.reaches("euler"), "graph": options.neighbours}
    stages = outline(Stages(machine, checkpoints or Checkpoints(machine)), points, options)
    stages = {name: stage for name, stage in stages.items() if wanted.get(name, options.reaches("tour"))}
    found = {name: stage() for name, stage in stages.items()}
    edges = found["tree"].edges
    arrays = {EDGES: np.stack([edges["u"], edges["v"]], axis=1), WEIGHTS: edges["weight"].copy()}
    totals = {"mst_weight": found["tree"].weight, "tour_length": None, "shortcut_length": None}
    if "bound" in found:
        totals["ratio_bound"] = found["bound"]
    if "arcs" in found:
        arrays[ARCS] = found["arcs"]
    if "tour" in found:
        (arrays[ORDER], totals["tour_length"]), totals["shortcut_length"] = found["tour"], found["shortcut"].length
    if "graph" in found:
        arrays[INDICES], arrays[DISTANCES] = found["graph"]
    return arrays, totals
