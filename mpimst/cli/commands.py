"""What each command does, and how a failure ends the job."""

import argparse
import io
import sys
import traceback
from collections.abc import Sequence
from contextlib import redirect_stdout

import numpy as np

from mpimst.base.errors import InputError, MpimstError, StopError, too_small
from mpimst.base.options import DECLARED, READING, Options, checked_distance, flag
from mpimst.base.units import format_size
from mpimst.cli.arguments import ALL_CORES, count_of_ranks, parser
from mpimst.cli.display import clustering, plan, summary
from mpimst.cli.duplicates import duplicates
from mpimst.cluster.labels import Cut
from mpimst.cluster.sizes import lopsided
from mpimst.host.launch import speaks_for_all
from mpimst.host.world import abort, check_launcher, world
from mpimst.jobs import exports
from mpimst.jobs.plan import Job
from mpimst.jobs.report import report
from mpimst.jobs.run import run
from mpimst.jobs.verify import verify
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import Shape
from mpimst.mpc.start import offer_scratch, owned
from mpimst.readers.shards import held_type
from mpimst.store.manifest import manifest_of, require_intact


def dispatch(argv: Sequence[str], signals: Sequence[str]) -> int:
    """Run a command on this rank, where `signals` grows as they come. Returns the exit code.

    Rank 0 prints the summary, or the error on which all ranks have agreed. A bug is printed by the rank that met it.
    """
    speaks = world().rank == 0
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name need not be in the terminal's encoding
    try:
        # The other ranks' stdout is dropped, so that the help and the summary appear once.
        with redirect_stdout(sys.stdout if speaks else io.StringIO()):
            args = parser().parse_args(argv, argparse.Namespace(signals=signals))
            print(_COMMANDS[args.command](args), flush=True)
    except MpimstError as error:
        if speaks and (world().size > 1 or speaks_for_all()):
            prefix = "mpimst:" if isinstance(error, StopError) else "mpimst: error:"
            print(f"{prefix} {error}", file=sys.stderr, flush=True)
        return error.exit_code
    except BrokenPipeError:  # the reader has seen enough
        sys.stdout = io.StringIO()
    except KeyboardInterrupt:
        abort(130)
    except Exception:
        print(f"mpimst: fault on rank {world().rank}\n{traceback.format_exc()}", file=sys.stderr)
        abort(1)
    return 0


def _machine(args: argparse.Namespace) -> Machine:
    """The machine of a command that has the process to itself."""
    # Under a launcher, the usable cores are those that it has put ranks on.
    check_launcher(None if args.ranks == ALL_CORES else args.ranks)
    machine = owned(args.memory, args.quiet)
    machine.signals = args.signals
    offer_scratch(machine, args.scratch)
    return machine


def _options(args: argparse.Namespace) -> Options:
    return Options(**{name: getattr(args, name) for name in DECLARED if name in args})


def _run(args: argparse.Namespace) -> str:
    options = _options(args)
    manifest, _ = run(_machine(args), args.inputs, args.out, options, args.overwrite, args.resume)
    return summary(manifest)


def _info(args: argparse.Namespace) -> str:
    with manifest_of(args.out) as manifest:
        if world().rank == 0:  # the others would only read it all again, and the launcher passes on any rank's failure
            require_intact(args.out, manifest)
        return summary(manifest)


def _verify(args: argparse.Namespace) -> str:
    machine = _machine(args)
    with machine.agreed(enforce=True):
        checked = verify(machine, args.out, args.inputs, _options(args))
    return f"{args.out} is valid: checked {', '.join(checked)}"


def _plan(args: argparse.Namespace) -> str:
    job = _planned_job(args)
    if not args.memory:
        return plan(job)
    given = job.at(args.memory) if args.scratch else job
    least = given.least_budget
    if args.memory < least:
        need = f"the run would need {format_size(least)}"
        raise too_small(need, args.memory, least, with_scratch=job.with_scratch().least_budget)
    return plan(job, (given, args.memory))


def _planned_job(args: argparse.Namespace) -> Job:
    options = _options(args)
    ranks = count_of_ranks(args.ranks)
    of_shape = [flag(name) for name in ("points", "dims", "dtype") if getattr(args, name) is not None]
    of_files = [flag(name) for name in READING if name in args]
    if args.inputs:
        if of_shape:
            raise InputError(f"{of_shape[0]} is not allowed with INPUT, which has a shape of its own")
        machine = owned(None, quiet=True)
        with machine.agreed():
            return Job.of_files(machine, args.inputs, options, ranks)
    if args.points is None or args.dims is None:
        raise InputError("INPUT is required, or else --points and --dims (see 'mpimst plan --help')")
    if of_files:
        raise InputError(f"{of_files[0]} needs INPUT")
    dtype = held_type(np.dtype(args.dtype or "float32"), options)
    return Job(Shape(args.points, args.dims, dtype.itemsize, ranks), options)


def _cluster(args: argparse.Namespace) -> str:
    given = [flag(name) for name in ("k", "distance", "min_cluster_size") if getattr(args, name) is not None]
    if args.linkage == "single" and not given:
        raise InputError("one of --k, --distance, --min-cluster-size and --linkage average is required")
    if args.linkage == "single" and len(given) > 1:
        raise InputError(f"{given[1]} is not allowed with {given[0]} under single linkage")
    machine = _machine(args)
    with machine.agreed(enforce=True):
        sizes = exports.cluster(
            machine, args.out, Cut(args.k, args.distance, args.min_cluster_size, args.linkage), args.file
        )
    warning = lopsided(sizes, args.k, args.linkage)
    if warning and machine.rank == 0:
        print(f"mpimst: warning: {warning}", file=sys.stderr, flush=True)
    return clustering(args.file, sizes, has_noise=args.linkage == "single" and args.min_cluster_size is not None)


def _dedup(args: argparse.Namespace) -> str:
    from mpimst.jobs.dedup_files import Request, dedup_files  # which imports every reader

    options = _options(args)
    request = Request(args.inputs, args.against, checked_distance(args.distance), args.file, args.drop)
    machine = _machine(args)
    with machine.agreed(enforce=True):
        outcome = dedup_files(machine, request, options)
    return duplicates(request, outcome, options, machine.ledger.stages) if machine.rank == 0 else ""


def _export(args: argparse.Namespace) -> str:
    if args.open and args.what != "tour":
        raise InputError(f"--open is for the tour, and not for the {args.what}")
    if args.words is not None and args.what != "topics":
        raise InputError(f"--words is for the topics, and not for the {args.what}")
    machine = _machine(args)
    with machine.agreed(enforce=True):
        if args.what in ("rows", "topics"):
            rows = exports.export_topics(machine, args.out, args.what, args.file, args.words)
        else:
            rows = exports.export(machine, args.out, args.what, args.file, args.open)
    return f"{args.file}: the {args.what}, in {rows:,} rows"


def _report(args: argparse.Namespace) -> str:
    machine = _machine(args)
    with machine.agreed(enforce=True):
        report(machine, args.out, args.file, args.words)
    return f"{args.file}: the report"


_COMMANDS = {
    "run": _run,
    "info": _info,
    "verify": _verify,
    "plan": _plan,
    "cluster": _cluster,
    "dedup": _dedup,
    "export": _export,
    "report": _report,
}
