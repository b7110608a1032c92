#!/usr/bin/env python3
"""Measure how cost grows, and fit the cost model. Linux only; `fit` needs the `bench` extra.

scaling.py strong INPUT --ranks P...                the critical path on each number of ranks: strong.csv and work.csv
scaling.py measure INPUT --ranks P --memory SIZE    one run, for scaling.csv; SIZE may be "least"
scaling.py measure ... --held-out                   the same for held_out.csv, which checks the model and is not fitted
scaling.py fit                                      print the model's weights and errors, and draw scaling.png

A run replaces the recorded one of the same data, size, ranks and --polish.
"""

import argparse
import json
import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from jobs import DOCS, Row, least_memory, read_table, record, run_command

from mpimst.base.options import Options
from mpimst.base.units import GIB
from mpimst.jobs.plan import Job
from mpimst.mpc.shares import Shape
from mpimst.mst.shortcuts import SMALL_GRAPH

FITTED = ("strong", "scaling")  # the tables whose runs the model is fitted to
CLUSTERED = "manifold"  # far-apart clusters send less than the real embeddings that the model of traffic is for
_KEY = ("data", "n", "polish", "ranks")

# A run whose `quadtree` column is 1 also built a quadtree and ran Parts 1 and 2, which the modelled default does not.
# On wordnet, fashion and sift those take this many rounds, and more for each doubling of the points past SMALL_GRAPH.
_QUADTREE_ROUNDS = 44
_QUADTREE_ROUNDS_A_DOUBLING = 3.4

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
    rounds: float  # of the default's stages
    traffic: int  # bytes


class Fit(NamedTuple):
    weights: np.ndarray  # for each term of the model
    modelled: np.ndarray  # for each run
    measured: np.ndarray


def watched_run(command: list[str]) -> tuple[float, int]:
    """The seconds of a job, and the highest resident size that the kernel shows for any of its processes."""
    began = time.perf_counter()
    peak = 0
    with subprocess.Popen(command) as job:
        while job.poll() is None:
            peak = max(peak, _peak_in_tree(job.pid))
            time.sleep(0.02)
    if job.returncode:
        raise SystemExit(job.returncode)
    return time.perf_counter() - began, peak


def _peak_in_tree(pid: int | str) -> int:
    """Of a process and its descendants."""
    try:
        status = Path(f"/proc/{pid}/status").read_text()
        own = int(status.split("VmHWM:")[1].split()[0]) * 1024
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    except (OSError, IndexError):  # it has just ended
        return 0
    return max([own, *map(_peak_in_tree, children)])


def strong(args: argparse.Namespace) -> None:
    tool = [sys.executable, str(Path(__file__).with_name("critical_path.py")), str(args.input), "polish=0"]
    for ranks in args.ranks:
        output = subprocess.check_output(["mpiexec", "-n", str(ranks), *tool], stdin=subprocess.DEVNULL, text=True)
        figures = json.loads(output.splitlines()[-1])
        seconds_of_stage = figures["stages"]
        row = _row_of(args.input, figures | {"polish": 0}, list(seconds_of_stage))
        row |= {column: figures[column] for column in ("path", "work", "messages")}
        record(args.folder / "strong.csv", row, _KEY)

        work = {"data": args.input.name, "ranks": ranks}
        for column, stages in _WORK_COLUMNS.items():
            work[column] = round(sum(seconds_of_stage[stage] for stage in stages), 1)
        record(args.folder / "work.csv", work, ("data", "ranks"))


def measure(args: argparse.Namespace) -> None:
    options = ["--polish", args.polish]
    memory = least_memory(args.input, args.ranks, options) if args.memory == "least" else args.memory
    with tempfile.TemporaryDirectory() as out:
        seconds, resident = watched_run([*run_command(args.input, out, args.ranks), *options, "--memory", memory])
        manifest = json.loads(Path(out, "manifest.json").read_text())
        if args.verify:
            verify = ["mpimst", "verify", out, str(args.input), "--memory", memory]
            subprocess.run(["mpiexec", "-n", str(args.ranks), *verify], check=True)
    traffic = sum(stage["bytes"] for stage in manifest["stages"])
    row = _row_of(args.input, manifest | {"bytes": traffic}, [stage["name"] for stage in manifest["stages"]])
    row["memory_peak"] = manifest["memory_peak"]
    if args.held_out:  # with no times, so that a busy machine will do
        record(args.folder / "held_out.csv", row, _KEY)
    else:
        record(args.folder / "scaling.csv", row | {"resident": resident, "seconds": round(seconds, 1)}, _KEY)


def _row_of(source: Path, figures: Row, stages: Sequence[str]) -> Row:
    """The columns that all three tables have."""
    with h5py.File(min(source.glob("*.h5"))) as file:
        itemsize = file["points"].dtype.itemsize
    row = {"data": source.name, "n": figures["n"], "d": figures["d"], "itemsize": itemsize}
    row |= {column: figures[column] for column in ("polish", "ranks", "memory_budget")}
    row["quadtree"] = int("quadtree" in stages)
    row |= {column: figures[column] for column in ("rounds", "bytes")}
    return row


def recorded_runs(*tables: str, folder: Path = DOCS) -> list[Run]:
    """Those on several ranks."""
    runs = []
    for table in tables:
        for row in read_table(folder / f"{table}.csv"):
            shape = Shape(*(int(row[column]) for column in Shape._fields))
            rounds = float(row["rounds"])
            if row["quadtree"] == "1":
                doublings = math.log2(max(shape.n / SMALL_GRAPH, 1))
                rounds -= _QUADTREE_ROUNDS + _QUADTREE_ROUNDS_A_DOUBLING * doublings
            job = Job(shape, Options(polish=int(row["polish"])))
            runs.append(Run(row["data"], job, int(row["memory_budget"]), rounds, int(row["bytes"])))
    return [run for run in runs if run.job.shape.ranks > 1]


def fitted(runs: list[Run], terms_of: Callable[[Job, int], Sequence[float]], measured: list[float]) -> Fit:
    """The weights, none of them negative, with the least squared relative error."""
    from scipy.optimize import nnls

    terms = np.array([terms_of(run.job, run.budget) for run in runs])  # (runs, terms)
    values = np.array(measured)
    weights, _ = nnls(terms / values[:, None], np.ones(len(runs)))
    return Fit(weights, terms @ weights, values)


def fit(args: argparse.Namespace) -> None:
    runs = recorded_runs(*FITTED, folder=args.folder)
    real = [run for run in runs if run.data != CLUSTERED]
    rounds = fitted(runs, Job.round_terms, [run.rounds for run in runs])
    traffic = fitted(real, Job.traffic_terms, [run.traffic for run in real])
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
    rounds_axes.set(xscale="linear", yscale="linear")
    figure.savefig(folder / "scaling.png", dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--folder", type=Path, default=DOCS, help="of the tables")
    commands = parser.add_subparsers(required=True)

    sweep = commands.add_parser("strong")
    sweep.add_argument("input", type=Path, help="a folder of HDF5 shards")
    sweep.add_argument("--ranks", type=int, nargs="+", required=True)
    sweep.set_defaults(command=strong)

    one_run = commands.add_parser("measure")
    one_run.add_argument("input", type=Path, help="a folder of HDF5 shards")
    one_run.add_argument("--ranks", type=int, required=True)
    one_run.add_argument("--memory", required=True)
    one_run.add_argument("--polish", default="0")
    one_run.add_argument("--verify", action="store_true", help="then check the result, within the same budget")
    one_run.add_argument("--held-out", action="store_true", help="keep the run out of the fit")
    one_run.set_defaults(command=measure)

    commands.add_parser("fit").set_defaults(command=fit)
    args = parser.parse_args()
    args.command(args)


if __name__ == "__main__":
    main()
