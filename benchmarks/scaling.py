#!/usr/bin/env python3
"""Measure how cost grows, and fit the cost model. Linux only; `fit` needs the `bench` extra.

scaling.py measure INPUT --ranks P --memory SIZE    add one run of float32 points to docs/scaling.csv
scaling.py fit                                      print the model's weights and errors, and draw docs/scaling.png
"""

import argparse
import csv
import json
import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

from mpimst.base.options import Options
from mpimst.jobs.plan import Job
from mpimst.mpc.shares import Shape

TABLE = Path(__file__).parents[1] / "docs/scaling.csv"
COLUMNS = ("n", "d", "ranks", "memory_budget", "memory_peak", "resident", "rounds", "bytes", "seconds")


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


def measure(args: argparse.Namespace) -> None:
    mpimst = ["mpiexec", "-n", str(args.ranks), "mpimst"]
    options = ["--memory", args.memory]
    with tempfile.TemporaryDirectory() as out:
        seconds, resident = watched_run([*mpimst, "run", args.input, "-o", out, "--polish", "0", *options])
        row = json.loads(Path(out, "manifest.json").read_text())
        subprocess.run([*mpimst, "verify", out, args.input, *options], check=True)
    row |= {"resident": resident, "bytes": sum(stage["bytes"] for stage in row["stages"]), "seconds": f"{seconds:.1f}"}
    print(f"{seconds:.1f} s; the highest resident size, seen from outside, was {resident / 2**20:.1f} MiB")
    with args.table.open("a", newline="") as file:
        writer = csv.DictWriter(file, COLUMNS, extrasaction="ignore", lineterminator="\n")
        if not file.tell():
            writer.writeheader()
        writer.writerow(row)


def fit(args: argparse.Namespace) -> None:
    from scipy.optimize import nnls

    runs = np.genfromtxt(args.table, delimiter=",", names=True)
    jobs = [
        (Job(Shape(int(run["n"]), int(run["d"]), 4, int(run["ranks"])), Options(polish=0)), run["memory_budget"])
        for run in runs
    ]
    modelled = {}
    for column, terms_of in (("rounds", Job.round_terms), ("bytes", Job.traffic_terms)):
        terms = np.array([terms_of(job, budget) for job, budget in jobs])
        weights = nnls(terms / runs[column][:, None], np.ones(len(runs)))[0]  # least relative error
        modelled[column] = terms @ weights
        errors = np.abs(modelled[column] / runs[column] - 1)
        print(f"{column}: weights {', '.join(f'{weight:.3g}' for weight in weights)}", end="; ")
        print(f"off by {np.median(errors):.0%} in the median and {errors.max():.0%} at most, in {len(runs)} runs")
    draw(runs, modelled, args.table.with_suffix(".png"))


def draw(runs: np.ndarray, modelled: dict[str, np.ndarray], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.5), layout="constrained")
    growth, rounds, traffic = figure.subplots(1, 3)
    series = np.sort(runs[(runs["ranks"] == 2) & (runs["d"] == 128) & (runs["memory_budget"] >= 2**30)], order="n")
    growth.loglog(series["n"], series["seconds"], "o-", label="measured")
    pace = np.min(series["seconds"] / series["n"])
    growth.loglog(series["n"], pace * series["n"], ":", c="grey", label="linear, at the best pace")
    growth.set(xlabel="points", ylabel="seconds", title="Time, on 2 ranks")
    growth.legend()
    for axes, column, unit, title in ((rounds, "rounds", 1, "Rounds"), (traffic, "bytes", 2**30, "Traffic, GiB")):
        for ranks in np.unique(runs["ranks"]):
            chosen = runs["ranks"] == ranks
            axes.loglog(modelled[column][chosen] / unit, runs[column][chosen] / unit, "o", label=f"{ranks:.0f} ranks")
        axes.axline((1, 1), (2, 2), ls=":", c="grey")
        low, high = runs[column].min() / unit / 1.3, runs[column].max() / unit * 1.3
        axes.set(xlabel="model", ylabel="measured", title=title, xlim=(low, high), ylim=(low, high))
    rounds.set(xscale="linear", yscale="linear")
    traffic.legend()
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--table", type=Path, default=TABLE)
    commands = parser.add_subparsers(required=True)
    one_run = commands.add_parser("measure")
    one_run.add_argument("input")
    one_run.add_argument("--ranks", type=int, required=True)
    one_run.add_argument("--memory", required=True)
    one_run.set_defaults(command=measure)
    commands.add_parser("fit").set_defaults(command=fit)
    args = parser.parse_args()
    args.command(args)


if __name__ == "__main__":
    main()
