"""The stages of a run, in order."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from mpimst import __version__
from mpimst.arrays import Array
from mpimst.euler.tour import euler_tour
from mpimst.geometry.points import Points, collapse_duplicates
from mpimst.hashing import Dice
from mpimst.io import result
from mpimst.io.folder import Output, part_names
from mpimst.io.shards import read_rows, survey
from mpimst.methods import METHODS
from mpimst.mpc.machine import Machine
from mpimst.mst.audit import audit
from mpimst.mst.weights import weigh
from mpimst.options import Options
from mpimst.sizing import admit, least_budget
from mpimst.tsp.shortcut import shortcut, tour_length


def solve(machine: Machine, points: Points, options: Options) -> tuple[dict[str, Array], dict[str, float | None]]:
    """This rank's part of each dataset of the result, and the totals."""
    dice = Dice(options.seed)
    with machine.stage("duplicates"):
        ids, equal_rows = collapse_duplicates(machine, points)
    tree = METHODS[options.method](machine, points, ids, equal_rows, options)
    del equal_rows
    with machine.stage("weights"):
        tree = tree._replace(edges=weigh(machine, points, tree.edges))
        edges = tree.edges
        totals = {"mst_weight": float(machine.each(edges["weight"].sum()).sum()), "tour_length": None}
    if options.audit:
        with machine.stage("audit"):
            totals["ratio_bound"] = audit(machine, points, ids, edges, options.audit, dice.about("audit"))
    arrays = {}
    if options.reaches("euler"):
        with machine.stage("euler tour"):
            arrays["euler/arcs"] = euler_tour(machine, tree, points.length, options.euler, dice.about("euler"))
    if options.reaches("tour"):
        with machine.stage("tsp tour"):
            arrays["tsp/order"] = shortcut(machine, points, arrays["euler/arcs"])
            totals["tour_length"] = tour_length(machine, points, arrays["tsp/order"])
    arrays |= {"mst/edges": np.stack([edges["u"], edges["v"]], axis=1), "mst/weights": edges["weight"].copy()}
    return arrays, totals


def run(machine: Machine, inputs: Sequence[Path], out: Path, options: Options, overwrite: bool) -> dict[str, Any]:
    """From files to a result folder. Returns its manifest, which is whole on rank 0."""
    with closing(Output(machine, out)) as output, machine.agreed(enforce=True):
        with machine.stage("read"):
            with machine.budget.suspended():
                output.claim(overwrite)
            shards = survey(machine, inputs, options)
            admit(machine, shards, least_budget(shards.n, shards.d, shards.dtype.itemsize, machine.ranks, options))
            output.check_room(result.result_size(shards.n, options))
            points = Points(machine, read_rows(machine, shards))
        arrays, totals = solve(machine, points, options)
        with machine.stage("write"):
            result.write_aside(machine, output, arrays)
            checksums = {key: result.checksum(machine, array) for key, array in arrays.items()}
        manifest = _manifest(machine, points, options) | totals | {"input": shards.about, "checksums": checksums}
        output.publish(manifest)
    return manifest


def _manifest(machine: Machine, points: Points, options: Options) -> dict[str, Any]:
    stages = machine.ledger.stages
    return {
        "format": result.FORMAT,
        "version": __version__,
        "n": points.length,
        "d": points.d,
        "ranks": machine.ranks,
        "metric": "euclidean",
        "min_samples": None,
        **asdict(options),
        "parts": part_names(machine.ranks),
        "rounds": sum(stage.rounds for stage in stages),
        "memory_budget": machine.budget.limit,
        "memory_peak": max(stage.memory_peak for stage in stages),
        "stages": [asdict(stage) for stage in stages],
    }
