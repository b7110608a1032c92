#!/usr/bin/env python3
"""Measure how cost grows, and fit the cost model. Linux only; `fit` needs the `bench` extra.

scaling.py strong INPUT --ranks P...                  add the critical path on each number of ranks to docs/strong.csv
scaling.py measure INPUT --ranks P --memory SIZE      add one run to docs/scaling.csv; SIZE may be "least"
scaling.py fit                                        print the model's weights and errors, and draw docs/scaling.png
"""

import argparse
import csv
import json
import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
from jobs import Row, as_text

from mpimst.base.options import Options
from mpimst.jobs.plan import Job
from mpimst.mpc.shares import Shape

DOCS = Path(__file__).parents[1] / "docs"
CLUSTERED = "manifold"  # far-apart clusters send less than the real embeddings that the model of traffic is for
_JOB = ("data", "n", "d", "itemsize", "polish", "ranks", "memory_budget", "rounds", "bytes")
COLUMNS = {"strong": (*_JOB, "path", "work", "messages"), "scaling": (*_JOB, "memory_peak", "resident", "seconds")}


def watched_run(command: list[str]) -> tuple[float, int]:
    """The seconds of a job, and the highest resident size that the kernel shows for any of its processes."""
    began, peak = time.perf_counter(), 0
    with subprocess.Popen(command) as job:
        while job.poll() is None:
            peak = max(peak, _peak_below(job.pid))
            time.sleep(0.02)
    if job.returncode:
        raise SystemExit(job.returncode)
    return time.perf_counter() - began, peak


def _peak_below(pid: int | str) -> int:
    with suppress(OSError, IndexError):  # it has just ended
        own = int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
        return max([own, *map(_peak_below, Path(f"/proc/{pid}/task/{pid}/children").read_text().split())])
    return 0


def strong(args: argparse.Namespace) -> None:
    tool = [sys.executable, str(Path(__file__).with_name("critical_path.py")), str(args.input), "polish=0"]
    for ranks in args.ranks:
        said = subprocess.check_output(["mpiexec", "-n", str(ranks), *tool], stdin=subprocess.DEVNULL, text=True)
        row = json.loads(said.splitlines()[-1])
        _record("strong", args.input, row | {"polish": 0})
        print(row["stages"], flush=True)


def measure(args: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as out:
        run = ["mpiexec", "-n", str(args.ranks), "mpimst", "run", str(args.input), "-o", out, "--quiet"]
        run, memory = [*run, "--polish", args.polish, "--memory"], args.memory
        if memory == "least":
            refusal = subprocess.run([*run, "1M"], capture_output=True, text=True).stderr
            memory = re.findall(r"--memory (\w+)", refusal)[0]
        seconds, resident = watched_run([*run, memory])
        row = json.loads(Path(out, "manifest.json").read_text())
        if args.verify:
            subprocess.run([*run[:4], "verify", out, str(args.input), "--memory", memory], check=True)
    row |= {"resident": resident, "bytes": sum(stage["bytes"] for stage in row["stages"]), "seconds": f"{seconds:.1f}"}
    _record("scaling", args.input, row)


def _record(table: str, source: Path, row: Row) -> None:
    with h5py.File(min(source.glob("*.h5"))) as file:
        row |= {"data": as_text(source.name), "itemsize": file["points"].dtype.itemsize}
    print(*(f"{key}={row[key]}" for key in (*COLUMNS[table], "mst_weight")), flush=True)
    with (DOCS / f"{table}.csv").open("a", newline="") as file:
        writer = csv.DictWriter(file, COLUMNS[table], extrasaction="ignore", lineterminator="\n")
        if not file.tell():
            writer.writeheader()
        writer.writerow(row)


def recorded(table: str) -> np.ndarray:
    return np.genfromtxt(DOCS / f"{table}.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")


def recorded_jobs() -> list[tuple[Job, np.void]]:
    """Those on several ranks, of both tables."""
    runs = [run for table in COLUMNS for run in recorded(table) if run["ranks"] > 1]
    shapes = (Shape(*(int(run[key]) for key in Shape._fields)) for run in runs)
    return [(Job(shape, Options(polish=run["polish"])), run) for shape, run in zip(shapes, runs, strict=True)]


def fit(_: argparse.Namespace) -> None:
    from scipy.optimize import nnls

    pairs = {}
    for column, terms_of in (("rounds", Job.round_terms), ("bytes", Job.traffic_terms)):
        jobs = [(job, run) for job, run in recorded_jobs() if column == "rounds" or run["data"] != CLUSTERED]
        terms = np.array([terms_of(job, run["memory_budget"]) for job, run in jobs])
        measured = np.array([run[column] for _, run in jobs])
        weights = nnls(terms / measured[:, None], np.ones(len(jobs)))[0]  # least relative error
        pairs[column], errors = (terms @ weights, measured), np.abs(terms @ weights / measured - 1)
        print(f"{column}: weights {', '.join(f'{weight:.3g}' for weight in weights)}", end="; ")
        print(f"off by {np.median(errors):.0%} in the median and {errors.max():.0%} at most, in {len(jobs)} runs")
    draw(recorded("strong"), pairs)


def draw(paths: np.ndarray, pairs: dict[str, tuple[np.ndarray, np.ndarray]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.6), layout="constrained")
    gain, rounds, traffic = figure.subplots(1, 3)
    for data in dict.fromkeys(paths["data"].tolist()):
        runs = np.sort(paths[paths["data"] == data], order="ranks")
        gain.loglog(runs["ranks"], runs["path"][0] / runs["path"], "o-", label=data, base=2)
    gain.axline((1, 1), (2, 2), ls=":", c="grey")
    gain.set(xlabel="ranks", ylabel="gain of the critical path", title="Strong scaling")
    for axis in (gain.xaxis, gain.yaxis):
        axis.set_major_formatter("{x:g}")
    gain.legend()
    for axes, column, unit, title in ((rounds, "rounds", 1, "Rounds"), (traffic, "bytes", 2**30, "Traffic, GiB")):
        modelled, measured = (values / unit for values in pairs[column])
        axes.loglog(modelled, measured, "o")
        axes.axline((1, 1), (2, 2), ls=":", c="grey")
        limits = measured.min() / 1.3, measured.max() * 1.3
        axes.set(xlabel="model", ylabel="measured", title=title, xlim=limits, ylim=limits)
    rounds.set(xscale="linear", yscale="linear")
    figure.savefig(DOCS / "scaling.png", dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(required=True)
    sweep, one_run = commands.add_parser("strong"), commands.add_parser("measure")
    for command, action, count in ((sweep, strong, "+"), (one_run, measure, None)):
        command.add_argument("input", type=Path, help="a folder of HDF5 shards")
        command.add_argument("--ranks", type=int, nargs=count, required=True)
        command.set_defaults(command=action)
    one_run.add_argument("--memory", required=True)
    one_run.add_argument("--polish", default="0")
    one_run.add_argument("--verify", action="store_true", help="then check the result, within the same budget")
    commands.add_parser("fit").set_defaults(command=fit)
    args = parser.parse_args()
    args.command(args)


if __name__ == "__main__":
    main()
