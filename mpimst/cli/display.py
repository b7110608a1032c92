"""What the user reads: the summary of a result, and the plan of a run."""

from collections.abc import Mapping
from typing import Any

from mpimst.costs import Job
from mpimst.mpc.allowance import START_UP_SIZE
from mpimst.summary import headlines, stages_and_total
from mpimst.units import format_size, memory_option


def summary(manifest: Mapping[str, Any]) -> str:
    lines = [f"{name:<13}{text}" for name, text in headlines(manifest).items()]
    lines += ["", f"{'stage':<12}{'rounds':>8}{'traffic':>12}{'peak memory':>14}{'time':>11}"]
    for stage in stages_and_total(manifest):
        traffic, peak = format_size(stage["bytes"]), format_size(stage["memory_peak"])
        lines.append(f"{stage['name']:<12}{stage['rounds']:>8,}{traffic:>12}{peak:>14}{stage['seconds']:>9.2f} s")
    return "\n".join(lines)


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
        "Rounds and traffic are estimates for one pass of the spanner, without polishing. Hard data takes up to four."
        if job.options.is_plain
        else "Rounds and traffic are modelled only for the default method and spanner, without an audit or cores.",
        f"Allow each rank {format_size(START_UP_SIZE)} more for Python, its libraries and MPI.",
    ]
    return "\n".join(map(str.rstrip, lines))
