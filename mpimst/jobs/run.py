"""A run: from the input, through the stages, to the result folder."""

from contextlib import ExitStack, closing
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from mpimst import __version__
from mpimst.arrays import Ints
from mpimst.arrays.store import Filling, RowStore, filled
from mpimst.base.errors import InputError
from mpimst.base.kept import RESULT_COLUMNS, kept_names, require_no_clash
from mpimst.base.options import Options
from mpimst.geometry.points import Points, points_of
from mpimst.geometry.sifted import LEAST_DIMENSIONS, LEAST_DIMENSIONS_TO_RANK
from mpimst.host.compiler.library import expect
from mpimst.jobs.admission import admit, least_budget
from mpimst.jobs.earlier_cosine import earlier_checksums
from mpimst.jobs.resume import job_of, rival_checksum, take_over
from mpimst.kdtree.boxes import MOST_DIMENSIONS
from mpimst.mpc.machine import Machine
from mpimst.pipeline.outline import solve
from mpimst.readers.memory import share_rows, survey_arrays
from mpimst.readers.nodes import node_numbers, require_plain_tour
from mpimst.readers.objects import Rows
from mpimst.readers.shards import Shards, read_rows, survey
from mpimst.store import result
from mpimst.store.checkpoint import Checkpoints
from mpimst.store.folder import Output, part_names
from mpimst.store.manifest import FORMAT, KEPT, NODES
from mpimst.store.result import Dataset
from mpimst.tables.batches import Kept
from mpimst.tables.stored import write_kept


def run(
    machine: Machine, source: list[Path] | Rows, out: Path | None, options: Options, overwrite: bool, resume: bool
) -> tuple[dict[str, Any], dict[str, Dataset]]:
    """Read files, or each rank's rows, and solve. Returns the manifest and this rank's share of each dataset.

    With `out`, they are also written to that folder. If it held the whole result already, no datasets are returned.
    """
    require_no_clash(kept_names(options.keep), RESULT_COLUMNS)
    with ExitStack() as stack, machine.agreed(enforce=True):
        output = stack.enter_context(closing(Output(machine, out))) if out else None
        with machine.stage("read"):
            if output:
                with machine.budget.suspended():
                    output.claim(overwrite or resume, keeps_columns=bool(options.keep))
            shards, nodes = _survey(machine, source, options)
            # The kept columns go to the folder before the points take their room, and no stage sees them.
            kept, kept_entry = _kept_columns(machine, output, shards) if output and options.keep else (None, {})
            points = points_of(machine, _read(machine, source, shards), options)
            job = job_of(machine, points, options)

            # Under the cosine, another checksum may be that of the same input: see earlier_cosine.py.
            rival = (
                rival_checksum(machine, out, job, options, overwrite) if out and resume and points.is_cosine else None
            )
            if rival is not None:
                del points  # it may have changed the rows' type, and the budget has room for one copy
                rows = filled(_read(machine, source, shards))
                if rival in earlier_checksums(machine, rows):
                    job["input_checksum"] = rival
                points = points_of(machine, rows, options)
                del rows

            checkpoints = Checkpoints(machine, out, job, resume)
            if out and resume:
                finished = take_over(machine, out, checkpoints, job, nodes, kept, options, overwrite)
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
                checksums = result.write_aside(machine, output, arrays)
                written = {"parts": part_names(machine.ranks), "checksums": checksums}
        manifest = _manifest(machine, points, options) | job | totals | _about(shards) | written | kept_entry
        if output:
            output.publish(manifest)
        checkpoints.clear()
    return manifest, arrays


def _unneeded_kernels(d: int, options: Options) -> list[str]:
    """By folder, module or name. One that is called after all is compiled then."""
    needs = {"cluster": False, "dedup": False, "topics": False, "walk_loops": False, "tsp": options.reaches("tour")}
    needs["within"] = options.method == "exact" or options.audit > 0
    needs["sifted_loops"] = d >= LEAST_DIMENSIONS
    needs["rank"] = d >= LEAST_DIMENSIONS_TO_RANK
    needs["compare_roughly"] = d < LEAST_DIMENSIONS_TO_RANK
    needs["measure_chords"] = options.metric == "cosine"
    needs |= dict.fromkeys(["kdtree", "plane_loops"], d <= MOST_DIMENSIONS)
    return [name for name, is_needed in needs.items() if not is_needed]


def _survey(machine: Machine, source: list[Path] | Rows, options: Options) -> tuple[Shards, Ints | None]:
    """The input's shape, once it has been admitted; and its node numbers, if a tour needs those."""
    shards = survey(machine, source, options) if isinstance(source, list) else survey_arrays(machine, source, options)
    if shards.n < (options.min_samples or 0):
        raise InputError(f"--min-samples is {options.min_samples}, and there are only {shards.n} points")
    if shards.n <= options.neighbours:
        raise InputError(f"--neighbours is {options.neighbours}, and a point has only {shards.n - 1} others")
    admit(machine, shards, partial(least_budget, options=options))
    expect(shards.dtype, _unneeded_kernels(shards.d, options))
    nodes = None
    if options.reaches("tour"):
        require_plain_tour(machine, shards)
        nodes = node_numbers(machine, shards)
    return shards, nodes


def _kept_columns(machine: Machine, output: Output, shards: Shards) -> tuple[Kept, dict[str, Any]]:
    """Write them aside. Returns them, and their entry for the manifest."""
    from mpimst.readers.kept.columns import InputColumns  # which imports every reader

    kept = InputColumns.of(machine, shards)
    return kept, {KEPT: write_kept(machine, output, kept)}


def _read(machine: Machine, source: list[Path] | Rows, shards: Shards) -> RowStore | Filling:
    return read_rows(machine, shards) if isinstance(source, list) else share_rows(machine, source, shards)


def _about(shards: Shards) -> dict[str, str]:
    """On rank 0, what was taken from the input and what was left out."""
    about = {"input": shards.about}
    if shards.left_out:
        about["left_out"] = shards.left_out
    return about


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
