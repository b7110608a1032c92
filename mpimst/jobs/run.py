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
from mpimst.jobs.earlier_cosine import earlier_points
from mpimst.jobs.resume import job_of, rival_checksum, take_over
from mpimst.kdtree.boxes import MOST_DIMENSIONS
from mpimst.mpc.distributed import Distributed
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
    """Read files, or each rank's rows, and solve. Returns the manifest and this rank's share of each dataset.

    With `out`, they are also written to that folder. If it held the whole result already, no datasets are returned.
    """
    with ExitStack() as stack, machine.agreed(enforce=True):
        output = stack.enter_context(closing(Output(machine, out))) if out else None
        with machine.stage("read"):
            if output:
                with machine.budget.suspended():
                    output.claim(overwrite or resume)
            points, nodes, about = _read(machine, source, options)
            job = job_of(machine, points, options)

            # Under the cosine, another checksum may be that of the same input: see earlier_cosine.py.
            originals = points.originals
            if out and resume and originals is not None:
                rival = rival_checksum(machine, out, job, options, overwrite)
                if rival is not None:
                    del points  # the budget has room for one set of unit rows
                    points, job = _points_as_begun(machine, originals, options, rival)
            del originals

            checkpoints = Checkpoints(machine, out, job, resume)
            if out and resume:
                finished = take_over(machine, out, checkpoints, job, nodes, options, overwrite)
                if finished:
                    machine.ledger.note("the result is whole already", routine=False)
                    return finished, {}
            else:
                checkpoints.clear()
            if output:
                output.check_room(result.result_size(points.length, options, has_nodes=nodes is not None))

        with_view = output is not None  # only the report draws it, from a folder
        arrays, totals = solve(machine, points, options, checkpoints, with_view)

        written: dict[str, Any] = {"parts": []}
        if output:
            with machine.unstoppable(), machine.stage("write"):
                if nodes is not None:
                    arrays[NODES] = nodes
                result.write_aside(machine, output, arrays)
                checksums = {key: result.checksum(machine, array) for key, array in arrays.items()}
                written = {"parts": part_names(machine.ranks), "checksums": checksums}
        manifest = _manifest(machine, points, options) | job | totals | about | written
        if output:
            output.publish(manifest)
        checkpoints.clear()
    return manifest, arrays


def _points_as_begun(
    machine: Machine, originals: Distributed, options: Options, input_checksum: str
) -> tuple[Points, dict[str, Any]]:
    """The points and the job: on the earlier unit rows if those have this checksum, and else on today's."""
    points = earlier_points(originals, options)
    job = job_of(machine, points, options)
    if job["input_checksum"] != input_checksum:
        del points
        points = points_of(machine, originals.local, options)
        job = job_of(machine, points, options)
    return points, job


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
    about = {"input": shards.about}
    if shards.left_out:
        about["left_out"] = shards.left_out
    return points_of(machine, rows, options), nodes, about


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
