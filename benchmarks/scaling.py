#!/usr/bin/env python3
"""Measure how cost grows, and fit the cost model. Linux only; `fit` needs the `bench` extra.

scaling.py strong INPUT --ranks P...                the critical path on each number of ranks: strong.csv and work.csv
scaling.py measure INPUT --ranks P --memory SIZE    one run, for scaling.csv; SIZE may be "least"
scaling.py measure ... --table fitted|held_out      the same without times: one more run to fit, or one to check the fit
scaling.py measure ... --table large [--commands]   with its reads; then cluster and verify in the same budget
scaling.py fit                                      print the model's weights and errors, and draw scaling.png

A run replaces the recorded one of the same data, size, ranks and options.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from jobs import DOCS, Row, least_memory, read_table, record, run_command

from mpimst.base.options import Options, flag
from mpimst.base.units import GIB
from mpimst.jobs.plan import Job
from mpimst.mpc.shares import Shape

FITTED = ("strong", "scaling", "large", "fitted")  # the tables whose runs the model is fitted to
_OPTIONS = ("polish", "stop_after", "metric", "neighbours")
_KEY = ("data", "n", "ranks", "spills", *_OPTIONS)

_TREE = "from the spanner to the weighed tree"
_WORK_COLUMNS = {
    "reading and duplicates": ("read", "duplicates"),
    "placement": ("placement",),
    "spanner": ("spanner",),
    _TREE: ("graph", "boruvka", "weights"),
    "the Euler tour, its shortcut, and naming input rows": ("euler tour", "tsp tour", "input rows"),
}


class Run(NamedTuple):
    """A recorded run, as the cost model sees it."""

    data: str
    job: Job
    budget: int
    rounds: int
    traffic: int  # bytes


class Fit(NamedTuple):
    weights: np.ndarray  # for each term of the model
    modelled: np.ndarray  # for each run
    measured: np.ndarray


class Watched(NamedTuple):
    """A job, as polled from outside."""

    seconds: float
    resident: int  # the highest size that the kernel shows for any of its processes
    bytes_read: int  # by all of them, from any file
    reads: int


def watched_run(command: list[str]) -> Watched:
    began = time.perf_counter()
    resident = 0
    reading: dict[str, tuple[int, int]] = {}  # by process
    parents = set()  # each is credited with the reads of a child that has ended, which would then count twice
    with subprocess.Popen(command) as job:
        while job.poll() is None:
            for process in _tree(str(job.pid)):
                with suppress(OSError, IndexError):  # it has just ended
                    resident = max(resident, 1024 * _entry(process, "status", "VmHWM:"))
                    if _children(process):
                        parents.add(process)
                    if process not in parents:
                        reading[process] = _entry(process, "io", "rchar:"), _entry(process, "io", "syscr:")
            time.sleep(0.02)
    if job.returncode:
        raise SystemExit(job.returncode)
    bytes_read, reads = np.sum([(0, 0), *reading.values()], axis=0).tolist()
    return Watched(time.perf_counter() - began, resident, bytes_read, reads)


def _entry(process: str, file: str, label: str) -> int:
    return int(Path("/proc", process, file).read_text().split(label)[1].split()[0])


def _children(process: str) -> list[str]:
    with suppress(OSError):
        return Path(f"/proc/{process}/task/{process}/children").read_text().split()
    return []


def _tree(process: str) -> list[str]:
    """It and its descendants."""
    return [process, *(below for child in _children(process) for below in _tree(child))]


def strong(args: argparse.Namespace) -> None:
    tool = [sys.executable, str(Path(__file__).with_name("critical_path.py")), str(args.input), "polish=0"]
    for ranks in args.ranks:
        output = subprocess.check_output(["mpiexec", "-n", str(ranks), *tool], stdin=subprocess.DEVNULL, text=True)
        figures = json.loads(output.splitlines()[-1])
        seconds_of_stage = figures["stages"]
        row = _row_of(args.input, asdict(Options(polish=0)) | figures, spills=False)
        row |= {column: figures[column] for column in ("path", "work", "messages")}
        record(args.folder / "strong.csv", row, _KEY)

        work = {"data": args.input.name, "ranks": ranks}
        for column, stages in _WORK_COLUMNS.items():
            work[column] = round(sum(seconds_of_stage[stage] for stage in stages), 1)
        record(args.folder / "work.csv", work, ("data", "ranks"))


def measure(args: argparse.Namespace) -> None:
    options = [word for name in _OPTIONS for word in (flag(name), getattr(args, name))]
    scratch = ["--scratch", str(args.scratch)] if args.scratch else []
    memory = least_memory(args.input, args.ranks, options + scratch) if args.memory == "least" else args.memory
    machine = ["--memory", memory, *scratch]
    with tempfile.TemporaryDirectory() as work:
        out = Path(work, "out")
        labels = Path(work, "labels.npy")
        watched = {"run": watched_run([*run_command(args.input, out, args.ranks), *options, *machine])}
        manifest = json.loads((out / "manifest.json").read_text())
        outcomes = {"run": json.dumps(manifest["checksums"]).encode()}
        launcher = ["mpiexec", "-n", str(args.ranks), "mpimst"]
        if args.commands and manifest["neighbours"]:
            cluster = ["cluster", str(out), "--linkage", "average", "-o", str(labels)]
            watched["cluster"] = watched_run([*launcher, *cluster, "--quiet", *machine])
            outcomes["cluster"] = labels.read_bytes()
        if args.commands:
            watched["verify"] = watched_run([*launcher, "verify", str(out), str(args.input), "--quiet", *machine])

    totals = {
        key: sum(stage[key] for stage in manifest["stages"]) for key in ("bytes", "scratch_read", "scratch_reads")
    }
    row = _row_of(args.input, manifest | totals, spills=totals["scratch_read"] > 0)
    row["memory_peak"] = manifest["memory_peak"]
    if args.table in ("fitted", "held_out"):  # with no times, so that a busy machine will do
        record(args.folder / f"{args.table}.csv", row, (*_KEY, "memory_budget"))
        return
    if args.table is None:
        run = watched["run"]
        record(args.folder / "scaling.csv", row | {"resident": run.resident, "seconds": round(run.seconds, 1)}, _KEY)
        return
    for command, figures in watched.items():
        large = row | {"command": command} | figures._asdict() | {"seconds": round(figures.seconds, 1)}
        large |= {key: totals[key] if command == "run" else "" for key in ("scratch_read", "scratch_reads")}
        large["outcome"] = f"crc {zlib.crc32(outcomes[command]):08x}" if command in outcomes else "valid"
        record(args.folder / "large.csv", large, ("data", "n", "spills", "command"))


def _row_of(source: Path, figures: Row, spills: bool) -> Row:
    """The columns that all three tables of the model have."""
    row = {"data": source.name, "n": figures["n"], "d": figures["d"], "itemsize": _itemsize(source)}
    row |= {"ranks": figures["ranks"], "spills": int(spills), "searches": 2 if "clumps" in figures else 1}
    return row | {column: figures[column] for column in (*_OPTIONS, "memory_budget", "rounds", "bytes")}


def _itemsize(source: Path) -> int:
    """Of the `points` in a folder of HDF5 shards, or of the `embedding` in one of Parquet files."""
    if shards := sorted(source.glob("*.h5")):
        with h5py.File(shards[0]) as file:
            return file["points"].dtype.itemsize
    import pyarrow.parquet

    return pyarrow.parquet.read_schema(min(source.glob("*.parquet"))).field("embedding").type.value_type.byte_width


def recorded_runs(*tables: str, folder: Path = DOCS) -> list[Run]:
    """Those on several ranks."""
    rows = [row for table in tables for row in read_table(folder / f"{table}.csv")]
    rows = [row for row in rows if int(row["ranks"]) > 1 and row.get("command", "run") == "run"]
    return [
        Run(row["data"], job_of(row), *(int(row[key]) for key in ("memory_budget", "rounds", "bytes"))) for row in rows
    ]


def job_of(row: Row) -> Job:
    shape = Shape(*(int(row[column]) for column in Shape._fields))
    options = {name: row[name] if name in ("stop_after", "metric") else int(row[name]) for name in _OPTIONS}
    return Job(shape, Options(**options), searches=int(row["searches"]))


def fitted(runs: list[Run], terms_of: Callable[[Job, int], Sequence[float]], measured: list[float]) -> Fit:
    """The weights, none of them negative, that keep the largest relative errors low: the least 16-norm of those."""
    from scipy.optimize import minimize

    terms = np.array([terms_of(run.job, run.budget) for run in runs], float)  # (runs, terms)
    values = np.array(measured)
    relative = terms / values[:, None]
    units = relative.max(axis=0)  # in which all weights are about alike
    start = np.full(len(units), 1 / len(units))
    best = minimize(lambda x: np.linalg.norm(relative @ (x / units) - 1, 16), start, bounds=[(0, None)] * len(units))
    weights = best.x / units
    return Fit(weights, terms @ weights, values)


def fit(args: argparse.Namespace) -> None:
    runs = recorded_runs(*FITTED, folder=args.folder)
    rounds = fitted(runs, Job.round_terms, [run.rounds for run in runs])
    traffic = fitted(runs, Job.traffic_terms, [run.traffic for run in runs])
    for name, found in (("ROUND_WEIGHTS", rounds), ("TRAFFIC_WEIGHTS", traffic)):
        errors = np.abs(found.modelled / found.measured - 1)
        print(f"{name} = ({', '.join(f'{weight:.3g}' for weight in found.weights)})")
        print(f"  off by {np.median(errors):.0%} in the median and {errors.max():.0%} at most, in {len(errors)} runs")
    draw(args.folder, rounds, traffic)


def draw(folder: Path, rounds: Fit, traffic: Fit) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.6), layout="constrained")
    gain_axes, rounds_axes, traffic_axes = figure.subplots(1, 3)

    paths = np.genfromtxt(folder / "strong.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
    for data in dict.fromkeys(paths["data"].tolist()):
        runs = np.sort(paths[paths["data"] == data], order="ranks")
        gain_axes.loglog(runs["ranks"], runs["path"][0] / runs["path"], "o-", label=data, base=2)
    gain_axes.axline((1, 1), (2, 2), ls=":", c="grey")
    gain_axes.set(xlabel="ranks", ylabel="gain of the critical path", title="Strong scaling")
    gain_axes.xaxis.set_major_formatter("{x:g}")
    gain_axes.yaxis.set_major_formatter("{x:g}")
    gain_axes.legend()

    for axes, found, unit, title in ((rounds_axes, rounds, 1, "Rounds"), (traffic_axes, traffic, GIB, "Traffic, GiB")):
        measured = found.measured / unit
        axes.loglog(found.modelled / unit, measured, "o")
        axes.axline((1, 1), (2, 2), ls=":", c="grey")
        limits = (measured.min() / 1.3, measured.max() * 1.3)
        axes.set(xlabel="model", ylabel="measured", title=title, xlim=limits, ylim=limits)
    figure.savefig(folder / "scaling.png", dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--folder", type=Path, default=DOCS, help="of the tables")
    commands = parser.add_subparsers(required=True)

    sweep = commands.add_parser("strong")
    sweep.add_argument("input", type=Path, help="a folder of HDF5 or Parquet shards")
    sweep.add_argument("--ranks", type=int, nargs="+", required=True)
    sweep.set_defaults(command=strong)

    one_run = commands.add_parser("measure")
    one_run.add_argument("input", type=Path, help="a folder of HDF5 or Parquet shards")
    one_run.add_argument("--ranks", type=int, required=True)
    one_run.add_argument("--memory", required=True)
    one_run.add_argument("--scratch", type=Path)
    for name, default in zip(_OPTIONS, ("0", "tour", "euclidean", "0"), strict=True):
        one_run.add_argument(flag(name), default=default)
    one_run.add_argument("--commands", action="store_true", help="then cluster and verify, within the same budget")
    one_run.add_argument("--table", choices=("fitted", "held_out", "large"), help="record it there")
    one_run.set_defaults(command=measure)

    commands.add_parser("fit").set_defaults(command=fit)
    args = parser.parse_args()
    if getattr(args, "commands", False) and args.table != "large":
        parser.error("--commands needs --table large")
    args.command(args)


if __name__ == "__main__":
    main()
