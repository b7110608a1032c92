"""The stages of a run, in order."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from mpimst import __version__
from mpimst.arrays import Array
from mpimst.euler.doubling import euler_tour
from mpimst.geometry.points import Points, collapse_duplicates
from mpimst.geometry.quadtree import quadtree
from mpimst.hashing import Dice
from mpimst.io import result
from mpimst.io.shards import read_rows, survey
from mpimst.mpc.machine import Machine
from mpimst.mst.graph import level_graphs
from mpimst.mst.hierarchy import Tree, part_1, part_2, part_3
from mpimst.mst.levels import Scale
from mpimst.mst.weights import weigh
from mpimst.options import Options
from mpimst.sizing import admit, least_budget
from mpimst.spanner.cells import cells_spanner
from mpimst.tsp.shortcut import shortcut, tour_length


def spanning_tree(machine: Machine, points: Points, options: Options) -> Tree:
    dice, steps = Dice(options.seed), options.steps
    with machine.stage("duplicates"):
        ids, cells = collapse_duplicates(machine, points)
    with machine.stage("spanner"):
        edges = cells_spanner(machine, points, ids, options, dice.about("spanner"))
    with machine.stage("quadtree"):
        scale = Scale.spanning(machine, edges, points.diameter)
        cells.add(quadtree(machine, points, ids, scale.grids(), dice.about("quadtree")))
    with machine.stage("levels"):
        graph = level_graphs(machine, edges, cells, scale)
    with machine.stage("part 1"):
        partitions = part_1(machine, graph, cells, steps, dice.about("part 1"))
        del cells
    with machine.stage("part 2"):
        part_2(machine, graph, partitions, steps, dice.about("part 2"))
    with machine.stage("part 3"):
        return part_3(machine, graph, partitions, steps, dice.about("part 3"))


def solve(machine: Machine, points: Points, options: Options) -> tuple[dict[str, Array], dict[str, float | None]]:
    """This rank's part of each dataset of the result, and the totals."""
    tree = spanning_tree(machine, points, options)
    with machine.stage("weights"):
        tree = tree._replace(edges=weigh(machine, points, tree.edges))
        edges = tree.edges
        weight, length = float(machine.each(edges["weight"].sum()).sum()), None
    arrays = {}
    if options.reaches("euler"):
        with machine.stage("euler tour"):
            arrays["euler/arcs"] = euler_tour(machine, tree)
    if options.reaches("tour"):
        with machine.stage("tsp tour"):
            arrays["tsp/order"] = shortcut(machine, points, arrays["euler/arcs"])
            length = tour_length(machine, points, arrays["tsp/order"])
    arrays |= {"mst/edges": np.stack([edges["u"], edges["v"]], axis=1), "mst/weights": edges["weight"].copy()}
    return arrays, {"mst_weight": weight, "tour_length": length}


def run(machine: Machine, inputs: Sequence[Path], out: Path, options: Options, overwrite: bool) -> dict[str, Any]:
    """From files to a result folder. Returns its manifest. To be called inside `machine.agreed`."""
    with machine.stage("read"):
        shards = survey(machine, inputs, options.dataset)
        admit(machine, shards, least_budget(shards.n, shards.d, shards.dtype.itemsize, machine.ranks, options))
        result.prepare(machine, out, overwrite)
        points = Points(machine, read_rows(machine, shards))
    arrays, totals = solve(machine, points, options)
    try:
        with machine.stage("write"):
            result.write_aside(machine, out, arrays)
            checksums = {key: result.checksum(machine, array) for key, array in arrays.items()}
        manifest = _manifest(machine, points, options) | totals | {"checksums": checksums}
        if machine.rank == 0:
            result.publish(out, manifest)
    except Exception:
        result.discard(machine, out)
        raise
    return manifest


def _manifest(machine: Machine, points: Points, options: Options) -> dict[str, Any]:
    stages = machine.ledger.stages
    return {
        "format": result.FORMAT,
        "version": __version__,
        "n": points.length,
        "d": points.d,
        "ranks": machine.ranks,
        "method": "hierarchy",
        "spanner": "cells",
        "metric": "euclidean",
        "min_samples": None,
        **asdict(options),
        "parts": result.part_names(machine.ranks),
        "rounds": sum(stage.rounds for stage in stages),
        "memory_budget": machine.budget.limit,
        "memory_peak": max(stage.memory_peak for stage in stages),
        "stages": [asdict(stage) for stage in stages],
    }
