"""The stages of a run, in the order of the paper: points, spanner, tree, Euler tour, TSP tour.

`stage(name, work, *inputs)` declares `work(machine, *inputs)`, and does not run it. A stage runs when something that is
asked for needs its value, unless a checkpoint has that: see stages.py. So the outline can list them all, whatever the
options. `saved=` says how a stage's value is kept as a checkpoint, and `stored.in_...` keeps its progress.

What `stage` returns is *pending*, and so is any attribute of it, such as `tree.edges`. Calling it gives the value.
"""

from typing import Any

from mpimst.arrays.hashing import Rng
from mpimst.base.options import Options
from mpimst.cluster.clump_search import clump_datasets
from mpimst.euler.tour import euler_tour
from mpimst.geometry.points import Points, first_equal_rows
from mpimst.kdtree import boxes
from mpimst.kdtree.spanner import kd_spanner
from mpimst.mpc.machine import Machine
from mpimst.mst.audit import audit
from mpimst.mst.excess import estimate_excess
from mpimst.mst.weights import weighed
from mpimst.pipeline import methods
from mpimst.pipeline.datasets import datasets_of, totals_of
from mpimst.pipeline.estimates import estimates_of, needs_own_estimate
from mpimst.pipeline.stages import Pending, Stages
from mpimst.pipeline.states import StoredForms
from mpimst.spanner.graph import nearest_points, neighbour_graph
from mpimst.spanner.hierarchical_kmeans import hierarchical_kmeans
from mpimst.spanner.ivf import Spanner, ivf_spanner
from mpimst.spanner.neighbourhood import Neighbourhood, list_width, neighbourhood
from mpimst.spanner.placement import IvfIndex, place
from mpimst.spanner.tuning import Tuning
from mpimst.store.checkpoint import Checkpoints
from mpimst.store.manifest import CLUMP_LINKS
from mpimst.store.result import Dataset
from mpimst.tsp.candidates import candidates
from mpimst.tsp.polish import polished
from mpimst.tsp.shortcut import shortcut_tour


def outline(stage: Stages, points: Points, options: Options) -> dict[str, Pending[Any]]:
    """The values that the options ask for, still pending, in the order in which they are to be computed."""
    rng = Rng(options.seed).derive  # a stream of random numbers for each purpose
    uses_kd_tree = boxes.suits(points)  # as in few dimensions. It takes a round to find out
    divide = boxes.divide if uses_kd_tree else hierarchical_kmeans

    # 1. The points: find the equal ones, and move near ones to the same rank. These two always run, and at once.
    equal = stage("duplicates", first_equal_rows, points)
    placement = stage("placement", place, points, equal, rng("placement"), divide)
    points, duplicates, ivf = placement()  # the distinct rows, in their new order
    stored = StoredForms(stage.checkpoints, points, options)

    # 2. The spanner: a sparse graph that holds a light tree. That of --paper is built with the quadtree, in step 3.
    spanner = _spanner(stage, points, None if uses_kd_tree else ivf, options, stored)
    near = stage("neighbours", neighbourhood, points, spanner.neighbours, options, saved=stored.neighbours)
    # Under --min-samples, `weighted.points` also has the core distances.
    weighted = near if _tree_waits_for_neighbours(options) else Pending(lambda: Neighbourhood(points, None))

    # 3. The minimum spanning tree. methods.py has the stages of each --method, and the paper's Parts 1 to 3.
    method = getattr(methods, options.method)
    unweighed = method(stage, methods.Inputs(points, duplicates, spanner.edges, weighted, options, stored))
    tree = stage("weights", weighed, weighted.points, unweighed, saved=stored.tree)

    # 4. The Euler tour: a walk round the tree.
    arcs = stage("euler tour", euler_tour, tree, points.total, options.euler, rng("euler"), saved=stored.arcs)

    # 5. The TSP tour: the cities in the order in which that walk first reaches them.
    shortcut = stage("tsp tour", shortcut_tour, points, arcs)

    # Beyond the paper: a shorter tour, each row's nearest neighbours, and a bound on the tree's excess weight.
    partners = stage("candidates", candidates, near, tree.edges)
    tour = stage("polish", polished, points, shortcut, partners, options.polish, rng("polish"), stored.in_polish)
    nearest = stage("nearest", nearest_points, near, options.neighbours)
    graph = stage("neighbour graph", neighbour_graph, points, nearest)
    audited = (weighted.points, duplicates.distinct, tree.edges)
    bound = stage("audit", audit, *audited, options.audit, rng("audit"), stored.in_audit, saved=stored.audit)

    wanted: dict[str, Pending[Any]] = {"points": Pending(lambda: points), "tree": tree}
    if options.audit:
        wanted["bound"] = bound
    if options.reaches("euler"):
        wanted["arcs"] = arcs
    if options.reaches("tour"):
        wanted["shortcut"] = shortcut
        wanted["tour"] = tour if options.polishes else shortcut
    if options.neighbours:
        wanted["graph"] = graph
        wanted["nearest"] = nearest
    if needs_own_estimate(options, points.total):
        wanted["tree's accuracy"] = stage("estimate", estimate_excess, points, tree.edges, rng("estimate"))
    wanted["search's accuracy"] = Pending(lambda: stored.accuracy)
    return wanted


def _spanner(
    stage: Stages, points: Points, ivf: IvfIndex | None, options: Options, stored: StoredForms
) -> Pending[Spanner]:
    """`--spanner cells`: candidate `edges`, and the points' `neighbours`. From IVF lists, or else from a k-d tree."""
    rng = Rng(options.seed).derive("spanner")
    width = list_width(options)

    def search(machine: Machine) -> Spanner:
        if ivf is None:
            spanner = kd_spanner(machine, points, options.min_samples, rng, width, stored.in_spanner)
        else:
            spanner = ivf_spanner(machine, points, ivf, Tuning.of(options), rng, width, stored.in_spanner)
        stored.accuracy = spanner.accuracy
        return spanner

    return stage("spanner", search)


def _tree_waits_for_neighbours(options: Options) -> bool:
    """Whether the stage "neighbours" must run before the tree's stages.

    It must if it gives the core distances that weigh the edges. It also does if one search gives both the edges and the
    neighbours: otherwise a run that resumed from the tree's checkpoint would search again, for the neighbours alone.
    """
    return options.min_samples is not None or (options.needs_neighbours and options.uses_ivf)


def solve(
    machine: Machine, points: Points, options: Options, checkpoints: Checkpoints | None = None, with_view: bool = False
) -> tuple[dict[str, Dataset], dict[str, float | None]]:
    """Run the outline. Returns this rank's part of each dataset of the result, and the totals for its manifest.

    Uses the rows of `points` up.
    """
    pending = outline(Stages(machine, checkpoints or Checkpoints(machine)), points, options)
    found = {name: compute() for name, compute in pending.items()}
    arrays = datasets_of(machine, found, options.seed, with_view)
    totals = totals_of(found) | estimates_of(found, options)

    # Last, for average linkage: the clumps of copies. They may take a second search, which needs the stages' room.
    if options.neighbours:
        points = found["points"]
        nearest = [found["nearest"]]  # in a list, from which the stage takes it, so that nothing here keeps it alive
        del pending, found
        with machine.stage("clumps"):
            arrays |= clump_datasets(machine, points, options, arrays, nearest)
            if CLUMP_LINKS in arrays:  # on all ranks or on none. It has a row for each clump
                totals["clumps"] = int(machine.each(len(arrays[CLUMP_LINKS])).sum())
    return arrays, totals
