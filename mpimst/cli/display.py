"""What the user reads: progress, the summary of a result, and the plan of a run."""

import math
import sys
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from mpimst.costs import Job
from mpimst.mpc.allowance import START_UP_SIZE
from mpimst.mst.audit import CONFIDENCE
from mpimst.units import format_size, memory_option


class Progress:
    """Plain lines on stderr, fit for a batch log: one for each stage, and a note now and then in a long one."""

    PAUSE = 5.0  # seconds between routine notes

    def __init__(self) -> None:
        self._began = self._spoke = time.monotonic()

    def __call__(self, text: str, routine: bool) -> None:
        now = time.monotonic()
        if not routine or now - self._spoke >= self.PAUSE:
            self._spoke = now
            with suppress(OSError):  # a closed log is no reason to lose the run
                print(f"[{now - self._began:7.1f} s] {text}", file=sys.stderr, flush=True)


def summary(manifest: Mapping[str, Any]) -> str:
    weight, length = manifest["mst_weight"], manifest["tour_length"]
    lines = [
        *([f"input        {manifest['input']}"] if "input" in manifest else []),
        f"points       {manifest['n']:,} x {manifest['d']:,}",
        f"ranks        {manifest['ranks']:,}, each with a budget of {format_size(manifest['memory_budget'])}",
        f"tree weight  {weight:.10g}",
    ]
    if "ratio_bound" in manifest:
        lines.append(f"audit        {_verdict(manifest['ratio_bound'], manifest['audit'], manifest['n'])}")
    if length is not None:
        lines.append(f"tour length  {length:.10g}" + (f" ({length / weight:.3f} times the tree)" if weight else ""))
    stages = manifest["stages"]
    total = {key: sum(stage[key] for stage in stages) for key in ("rounds", "bytes", "seconds")}
    lines += ["", f"{'stage':<12}{'rounds':>8}{'traffic':>12}{'peak memory':>14}{'time':>11}"]
    for stage in (*stages, {"name": "total", "memory_peak": manifest["memory_peak"], **total}):
        traffic, peak = format_size(stage["bytes"]), format_size(stage["memory_peak"])
        lines.append(f"{stage['name']:<12}{stage['rounds']:>8,}{traffic:>12}{peak:>14}{stage['seconds']:>9.2f} s")
    return "\n".join(lines)


def _verdict(bound: float | None, samples: int, n: int) -> str:
    if bound is None:
        return f"{min(samples, n):,} sampled points support no bound: take more, or the tree is far from exact"
    basis = "for certain: every point was examined"
    if samples < n:
        basis = f"with {CONFIDENCE:.0%} confidence, from {samples:,} sampled points"
    return f"at most {math.ceil(round(bound * 1e4, 6)) / 1e4:.4f} times the exact tree, {basis}"


def plan(job: Job, memory: int | None) -> str:
    budgets = {"least": job.least_budget, "comfortable": job.comfortable_budget} | ({"given": memory} if memory else {})
    lines = [
        f"points  {job.n:,} x {job.d:,}, {format_size(job.n * job.d * job.itemsize)} in all",
        f"ranks   {job.ranks:,}",
        "",
        f"{'budget':<13}{'each rank':<18}" + (f"{'rounds':>8}{'traffic':>12}" if job.options.is_plain else ""),
    ]
    for name, budget in budgets.items():
        costs = f"{job.rounds(budget):>8,}{format_size(job.traffic(budget)):>12}" if job.options.is_plain else ""
        lines.append(f"{name:<13}{memory_option(budget):<18}{costs}")
    lines += [
        "",
        "Rounds and traffic are estimates for one pass of the spanner. Hard data takes up to four."
        if job.options.is_plain
        else "Rounds and traffic are modelled only for the default method and spanner, without an audit.",
        f"Allow each rank {format_size(START_UP_SIZE)} more for Python, its libraries and MPI.",
    ]
    return "\n".join(map(str.rstrip, lines))
