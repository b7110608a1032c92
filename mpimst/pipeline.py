"""The stages of a run, in order."""

from contextlib import ExitStack, closing
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from mpimst import __version__
from mpimst.arrays import Array
from mpimst.errors import InputError
from mpimst.euler.tour import euler_tour
from mpimst.geometry.points import Points, collapse_duplicates, points_of
from mpimst.geometry.view import view
from mpimst.hashing import Dice
from mpimst.io import result
from mpimst.io.checkpoint import Checkpoints, State
from mpimst.io.folder import Output, part_names
from mpimst.io.manifest import FORMAT, VIEW
from mpimst.io.memory import share_rows, survey_arrays
from mpimst.io.shards import read_rows, survey
from mpimst.methods import find_tree
from mpimst.mpc.machine import Machine
from mpimst.mst.audit import audit
from mpimst.mst.weights import weighed
from mpimst.neighbourhood import Neighbourhood
from mpimst.options import Options
from mpimst.resume import job_of, take_over
from mpimst.sizing import admit, least_budget
from mpimst.states import restored_tree, tree_state
from mpimst.tsp.candidates import candidates
from mpimst.tsp.polish import polish
from mpimst.tsp.shortcut import shortcut, tour_length


def solve(
    machine: Machine, points: Points, options: Options, checkpoints: Checkpoints | None = None
) -> tuple[dict[str, Array], dict[str, float | None]]:
    """This rank's part of each dataset of the result, and the totals."""
    dice, checkpoints = Dice(options.seed), checkpoints or Checkpoints(machine)
    with machine.stage("duplicates"):
        equal_rows = collapse_duplicates(machine, points)[1]
        around = Neighbourhood(machine, points, equal_rows.lift(points.ids(), 0), options, checkpoints)
    if not (tree := checkpoints.load("tree", restored_tree)):
        tree = find_tree(machine, points, around, equal_rows, options, checkpoints)
        with machine.stage("weights"):
            tree = weighed(machine, points, tree)
        if options.audit or options.reaches("euler"):
            checkpoints.save("tree", tree_state(tree))
    del equal_rows
    edges, arrays = tree.edges, {}
    totals: dict[str, float | None] = {"mst_weight": tree.weight, "tour_length": None, "shortcut_length": None}

    def audited() -> State:
        return State({}, {"ratio_bound": audit(machine, points, around.ids, edges, options.audit, dice.about("audit"))})

    def toured() -> State:
        return State({"euler/arcs": euler_tour(machine, tree, points.length, options.euler, dice.about("euler"))}, {})

    if options.polishes or (options.audit and options.min_samples):
        neighbours = around.lists()
    if options.audit:
        totals |= checkpoints.stage("audit", f"audit-{options.audit}", audited).values
    if options.reaches("euler"):
        arrays = checkpoints.stage("euler tour", f"euler-{options.euler}", toured).arrays
    if options.reaches("tour"):
        with machine.stage("tsp tour"):
            order = shortcut(machine, points, arrays["euler/arcs"])
            totals["shortcut_length"] = length = tour_length(machine, points, order)
        if options.polishes:
            with machine.stage("polish"):
                near = candidates(machine, points, neighbours, edges)
                other = polish(machine, points, order, around.first, near, options.polish, dice.about("polish"))
                if (shorter := tour_length(machine, points, other)) < length:
                    order, length = other, shorter
        arrays["tsp/order"], totals["tour_length"] = order, length
    arrays |= {"mst/edges": np.stack([edges["u"], edges["v"]], axis=1), "mst/weights": edges["weight"].copy()}
    return arrays, totals


def run(
    machine: Machine, source: list[Path] | Array, out: Path | None, options: Options, overwrite: bool, resume: bool
) -> tuple[dict[str, Any], dict[str, Array]]:
    """From files, or each rank's rows, to the manifest and this rank's arrays; and to the result folder `out`.

    There are no arrays if that held the whole result already.
    """
    with ExitStack() as stack, machine.agreed(enforce=True):
        output = out and stack.enter_context(closing(Output(machine, out)))
        with machine.stage("read"):
            if output:
                with machine.budget.suspended():
                    output.claim(overwrite or resume)
            points, about = _read(machine, source, options)
            job = job_of(machine, points, options)
            checkpoints = Checkpoints(machine, out, job, resume)
            if not (out and resume):
                checkpoints.clear()
            elif manifest := take_over(machine, out, checkpoints, job, options, overwrite):
                machine.ledger.note("the result is whole already", routine=False)
                return manifest, {}
            if output:
                output.check_room(result.result_size(points.length, options))
        arrays, totals = solve(machine, points, options, checkpoints)
        written: dict[str, Any] = {"parts": []}
        if output:
            with machine.unstoppable(), machine.stage("write"):
                arrays[VIEW] = view(points, Dice(options.seed).about("view"))
                result.write_aside(machine, output, arrays)
                checksums = {key: result.checksum(machine, array) for key, array in arrays.items()}
                written = {"parts": part_names(machine.ranks), "checksums": checksums}
        manifest = _manifest(machine, points, options) | job | totals | {"input": about} | written
        if output:
            output.publish(manifest)
        checkpoints.clear()
    return manifest, arrays


def _read(machine: Machine, source: list[Path] | Array, options: Options) -> tuple[Points, str]:
    """The points, and on rank 0 what they were taken from."""
    shards = survey(machine, source, options) if isinstance(source, list) else survey_arrays(machine, source, options)
    if shards.n < (options.min_samples or 0):
        raise InputError(f"--min-samples is {options.min_samples}, and there are only {shards.n} points")
    admit(machine, shards, least_budget(shards.n, shards.d, shards.dtype.itemsize, machine.ranks, options))
    rows = read_rows(machine, shards) if isinstance(source, list) else share_rows(machine, source, shards)
    return points_of(machine, rows, options), shards.about


def _manifest(machine: Machine, points: Points, options: Options) -> dict[str, Any]:
    stages = machine.ledger.stages
    return {
        "format": FORMAT,
        "version": __version__,
        "n": points.length,
        "d": points.d,
        "ranks": machine.ranks,
        **asdict(options),
        "rounds": sum(stage.rounds for stage in stages),
        "memory_budget": machine.budget.limit,
        "memory_peak": max(stage.memory_peak for stage in stages),
        "stages": [asdict(stage) for stage in stages],
    }
