"""A run: from the input, through the stages, to the result folder."""

from contextlib import ExitStack, closing
from dataclasses import asdict
from pathlib import Path
from typing import Any

from mpimst import __version__
from mpimst.arrays import Array, Ints
from mpimst.base.errors import InputError
from mpimst.base.options import Options
from mpimst.geometry.points import Points, points_of
from mpimst.host.compiler.library import expect
from mpimst.jobs.admission import admit, least_budget, shape_of
from mpimst.jobs.resume import job_of, take_over
from mpimst.kdtree.boxes import MOST_DIMENSIONS
from mpimst.mpc.machine import Machine
from mpimst.pipeline.outline import solve
from mpimst.readers.memory import share_rows, survey_arrays
from mpimst.readers.nodes import node_numbers, require_plain_tour
from mpimst.readers.objects import Rows
from mpimst.readers.shards import read_rows, survey
from mpimst.store import result
from mpimst.store.checkpoint import Checkpoints
from mpimst.store.folder import Output, part_names
from mpimst.store.manifest import FORMAT, NODES


def run(
    machine: Machine, source: list[Path] | Rows, out: Path | None, options: Options, overwrite: bool, resume: bool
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
            points, nodes, about = _read(machine, source, options)
            job = job_of(machine, points, options)
            checkpoints = Checkpoints(machine, out, job, resume)
            if not (out and resume):
                checkpoints.clear()
            elif manifest := take_over(machine, out, checkpoints, job, nodes, options, overwrite):
                machine.ledger.note("the result is whole already", routine=False)
                return manifest, {}
            if output:
                output.check_room(result.result_size(points.length, options))
        arrays, totals = solve(machine, points, options, checkpoints, output is not None)
        written: dict[str, Any] = {"parts": []}
        if output:
            with machine.unstoppable(), machine.stage("write"):
                arrays |= {} if nodes is None else {NODES: nodes}
                result.write_aside(machine, output, arrays)
                checksums = {key: result.checksum(machine, array) for key, array in arrays.items()}
                written = {"parts": part_names(machine.ranks), "checksums": checksums}
        manifest = _manifest(machine, points, options) | job | totals | about | written
        if output:
            output.publish(manifest)
        checkpoints.clear()
    return manifest, arrays


def _unneeded_kernels(d: int, options: Options) -> list[str]:
    """By folder, module or name. One that is called after all is compiled then."""
    needs = {"cluster": False, "tsp": options.reaches("tour"), "within": options.method == "exact" or options.audit}
    needs |= dict.fromkeys(["kdtree", "plane_loops"], d <= MOST_DIMENSIONS)
    return [name for name, is_needed in needs.items() if not is_needed]


def _read(machine: Machine, source: list[Path] | Rows, options: Options) -> tuple[Points, Ints | None, dict[str, str]]:
    """The points, their node numbers if a tour needs those, and on rank 0 what was taken and what was left out."""
    shards = survey(machine, source, options) if isinstance(source, list) else survey_arrays(machine, source, options)
    if shards.n < (options.min_samples or 0):
        raise InputError(f"--min-samples is {options.min_samples}, and there are only {shards.n} points")
    if shards.n <= options.neighbours:
        raise InputError(f"--neighbours is {options.neighbours}, and a point has only {shards.n - 1} others")
    admit(machine, shards, least_budget(shape_of(machine, shards), options))
    expect(shards.dtype, _unneeded_kernels(shards.d, options))
    nodes = None
    if options.reaches("tour"):
        require_plain_tour(machine, shards)
        nodes = node_numbers(machine, shards)
    rows = read_rows(machine, shards) if isinstance(source, list) else share_rows(machine, source, shards)
    return (
        points_of(machine, rows, options),
        nodes,
        {"input": shards.about} | ({"left_out": shards.left_out} if shards.left_out else {}),
    )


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
