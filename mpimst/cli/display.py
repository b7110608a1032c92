"""What the user reads: the summary of a result, the sizes of its clusters, and the plan of a run."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpimst.base.units import format_size, memory_option
from mpimst.cluster.sizes import Sizes
from mpimst.host.allowance import START_UP_SIZE
from mpimst.jobs.plan import Job
from mpimst.jobs.summary import headlines, stages_and_total


def summary(manifest: Mapping[str, Any]) -> str:
    lines = [f"{name:<13}{text}" for name, text in headlines(manifest).items()]
    return "\n".join([*lines, "", stage_table(stages_and_total(manifest))])


def stage_table(stages: Sequence[Mapping[str, Any]]) -> str:
    width = max(12, *(len(stage["name"]) for stage in stages))
    lines = [f"{'stage':<{width}}{'rounds':>8}{'traffic':>12}{'peak memory':>14}{'time':>11}"]
    for stage in stages:
        traffic = format_size(stage["bytes"])
        peak = format_size(stage["memory_peak"])
        name = stage["name"].ljust(width)
        lines.append(f"{name}{stage['rounds']:>8,}{traffic:>12}{peak:>14}{stage['seconds']:>9.2f} s")
    return "\n".join(lines)


def clustering(file: Path, sizes: Sizes, has_noise: bool) -> str:
    headline = f"{file}: {sizes.clusters:,} clusters"
    if has_noise:
        headline += f", and {sizes.noise:,} points of noise"
    if not sizes.clusters:
        return headline
    lines = [headline, f"{'cluster':>10}{'rows':>14}{'share':>9}"]
    for label, size in sizes.largest[["label", "size"]].tolist():
        lines.append(f"{label:>10}{size:>14,}{size / sizes.rows:>9.1%}")
    if sizes.clusters > len(sizes.largest):
        others = sizes.clusters - len(sizes.largest)
        lines.append(
            f"and {others:,} more. The median cluster has {sizes.median:,} rows, and the smallest {sizes.smallest:,}"
        )
    return "\n".join(lines)


def plan(job: Job, given: tuple[Job, int] | None = None) -> str:
    """`given`: the user's budget, and the job as it would run with that."""
    budgets = {"least": (job, job.least_budget), "comfortable": (job, job.comfortable_budget)}
    spilling = job.with_scratch()
    if spilling.least_budget < job.least_budget:
        budgets["with scratch"] = (spilling, spilling.least_budget)
    if given:
        budgets["given"] = given
    lines = [
        f"points  {job.shape.n:,} x {job.shape.d:,}, {format_size(job.shape.n * job.shape.row_bytes)} in all",
        f"ranks   {job.shape.ranks:,}",
        "",
        f"{'budget':<13}{'each rank':<18}" + (f"{'rounds':>8}{'traffic':>12}" if job.is_modelled else ""),
    ]
    for name, (run, budget) in budgets.items():
        costs = f"{run.rounds(budget):>8,}{format_size(run.traffic(budget)):>12}" if job.is_modelled else ""
        disk = f"   --scratch DIR, with up to {format_size(run.disk)} for each rank" if run.shape.spills else ""
        lines.append(f"{name:<13}{memory_option(budget):<18}{costs}{disk}")
    lines.append("")
    if job.is_modelled:
        lines.append("Rounds and traffic are estimates for real embeddings. Data in separate clusters sends less.")
        if job.options.neighbours:
            twice = replace(job, searches=2)
            costs = f"{twice.rounds(job.least_budget):,} rounds and {format_size(twice.traffic(job.least_budget))}"
            lines.append(f"Rows with many near copies are searched twice, which makes it {costs} at the least budget.")
    else:
        lines.append("Rounds and traffic are modelled only for the default stages, on points of many dimensions.")
    lines.append(f"Allow each rank {format_size(START_UP_SIZE)} more for Python, its libraries and MPI.")
    if not job.buffer:
        lines.append("Files with large pages or chunks, as DuckDB's Parquet, may need more. Give INPUT to find out.")
    return "\n".join(line.rstrip() for line in lines)
