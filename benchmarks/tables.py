#!/usr/bin/env python3
"""Rewrite the tables of figures in README.md and docs/ from the CSV files that the other scripts record.

A table stands between the lines `<!-- table: NAME -->` and `<!-- end of table -->`, and the function NAME below makes
it. Run this after any of those scripts. tests/docs/test_tables.py fails while a page and its CSV file disagree.
"""

import re
from collections.abc import Callable, Iterable
from pathlib import Path
from statistics import mean

import numpy as np
from jobs import DOCS, Row, read_table
from scaling import job_of

from mpimst.base.options import Options
from mpimst.base.units import GIB, KIB, MIB
from mpimst.jobs.plan import Job
from mpimst.mpc.shares import Shape

Table = list[list[str]]  # the header, and then the rows

TABLES: dict[str, Callable[[], Table]] = {}
_BLOCK = re.compile(r"^(<!-- table: (\w+) -->\n).*?^(<!-- end of table -->)$", re.MULTILINE | re.DOTALL)


def table(make: Callable[[], Table]) -> Callable[[], Table]:
    TABLES[make.__name__] = make
    return make


def rows_of(name: str, **wanted: object) -> list[Row]:
    """The rows of docs/NAME.csv that have these values."""
    rows = read_table(DOCS / f"{name}.csv")
    return [row for row in rows if all(row[column] == str(value) for column, value in wanted.items())]


def row_of(name: str, **wanted: object) -> Row | None:
    return next(iter(rows_of(name, **wanted)), None)


def distinct(rows: Iterable[Row], column: str) -> list[str]:
    """In the order of their first appearance."""
    return list(dict.fromkeys(row[column] for row in rows))


def figure(row: Row | None, column: str, decimals: int = 0, unit: float = 1) -> str:
    """Empty if it was not measured."""
    if row is None or not row[column]:
        return ""
    return f"{float(row[column]) / unit:,.{decimals}f}"


def text(name: str) -> str:
    """A data set's name comes from its file, and must not be taken for markup."""
    return re.sub(r"([\\`*_<>\[\]|&])", r"\\\1", " ".join(name.split()))


def transposed(rows: list[list[str]]) -> Table:
    return [list(column) for column in zip(*rows, strict=True)]


# README.md


@table
def paper() -> Table:
    runs = rows_of("paper")
    data = f"{text(runs[0]['data'])}, {figure(runs[0], 'n')} x {runs[0]['d']}"
    lines = [[data, "tree ÷ exact", "tour ÷ exact tree", "rounds", "seconds", "ranks"]]
    for run in runs:
        name = "`--paper`" if run["run"] == "paper" else "the default"
        weights = [figure(run, "tree", 4), figure(run, "tour", 3)]
        lines.append([name, *weights, figure(run, "rounds"), figure(run, "seconds", 1), run["ranks"]])
    return lines


# performance.md

_CONTENDERS = {  # the table's name for a tool and its setting
    "with the Euler tour and its shortcut": ("mpimst, other", "with both tours"),
    "on one rank": ("mpimst, other", "on one rank"),
    "`--effort 1`": ("mpimst", "effort 1"),
    "`--effort 3`": ("mpimst", "effort 3"),
    "`--effort 5`": ("mpimst", "effort 5"),
    "pynndescent, 15 neighbours": ("pynndescent", "15 neighbours"),
    "deglib": ("deglib", "16 edges"),
    "usearch": ("usearch", "expansion 40"),
    "faiss HNSW, efSearch 16": ("faiss HNSW", "efSearch 16"),
}
_GRAPHS = {
    "**mpimst, `--neighbours 15`**": ("mpimst", "effort 2, 15 neighbours"),
    "with `--effort 1`": ("mpimst", "effort 1, 15 neighbours"),
    **{name: contender for name, contender in _CONTENDERS.items() if not contender[0].startswith("mpimst")},
}


def _time_and_weight(run: Row | None) -> str:
    if run is None:
        return ""
    seconds = figure(run, "seconds", 1)
    if run["tool"] == "mpimst, other":  # the default's tree
        return seconds
    if int(run["pieces"]) > 1:
        return f"{seconds}, {figure(run, 'pieces')} pieces"
    if not run["ratio"]:
        return f"{seconds}, gap {figure(run, 'gap', 4)}"
    decimals = 5 if float(run["ratio"]) < 1.0001 else 4
    return f"{seconds}, {figure(run, 'ratio', decimals)}"


@table
def peers() -> Table:
    of_ours = ["its time ÷ pynndescent's", "its gap; and pynndescent's", "its own estimate"]
    columns = [["", "**mpimst, `--stop-after tree`**", *of_ours, *_CONTENDERS]]
    for data in distinct(rows_of("benchmark"), "data"):
        ours = row_of("benchmark", data=data, tool="mpimst", setting="effort 2")
        rival = row_of("benchmark", data=data, tool="pynndescent", setting="15 neighbours")
        relative = figure(ours, "seconds", 2, unit=float(rival["seconds"])) if rival else ""
        gaps = f"{figure(ours, 'gap', 4)}; {figure(rival, 'gap', 4)}"
        column = [text(data), f"**{_time_and_weight(ours)}**", relative, gaps, figure(ours, "estimate", 4)]
        for tool, setting in _CONTENDERS.values():
            column.append(_time_and_weight(row_of("benchmark", data=data, tool=tool, setting=setting)))
        columns.append(column)
    return transposed(columns)


@table
def recall() -> Table:
    columns = [["", *_GRAPHS]]
    for data in distinct(rows_of("benchmark"), "data"):
        runs = (row_of("benchmark", data=data, tool=tool, setting=setting) for tool, setting in _GRAPHS.values())
        entries = (f"{figure(run, 'seconds', 1)}, {figure(run, 'recall', 3)}" if run else "" for run in runs)
        columns.append([text(data), *entries])
    return transposed(columns)


@table
def stages() -> Table:
    runs = rows_of("stages")
    names = [column for column in runs[0] if column not in ("data", "rounds")]
    columns = [["", *names, "rounds"]]
    for run in runs:
        columns.append([text(run["data"]), *(figure(run, name, 2) for name in names), run["rounds"]])
    return transposed(columns)


@table
def peak() -> Table:
    columns = [["", "billions a second", "of the peak"]]
    for run in rows_of("peak"):
        share = int(run["reached"]) / int(run["peak"])
        columns.append([text(run["data"]), figure(run, "reached", unit=10**9), f"{share:.0%}"])
    return transposed(columns)


@table
def few_dimensions() -> Table:
    lines = [["", "mpimst, s", "quitefastmst, s", "ratio"]]
    for run in rows_of("few"):
        lines.append([text(run["data"]), run["mpimst"], run["quitefastmst"], run["ratio"]])
    return lines


def _length_and_time(run: Row) -> str:
    return f"{figure(run, 'ratio', 3)}, {figure(run, 'polishing', 1)} s"


@table
def tours() -> Table:
    lines = [["", "`--polish 0`", "default", "on 1 rank", "on 16", "`--polish 3`", "fast-tsp, 2 s", "OR-Tools, 20 s"]]
    for data in distinct(rows_of("tours"), "data"):
        runs = {run["setting"]: run for run in rows_of("tours", data=data)}
        lines.append(
            [
                text(data),
                figure(runs["polish 0 on 4"], "ratio", 3),
                f"**{_length_and_time(runs['polish 1 on 4'])}**",
                figure(runs["polish 1 on 1"], "ratio", 3),
                figure(runs["polish 1 on 16"], "ratio", 3),
                _length_and_time(runs["polish 3 on 4"]),
                figure(row_of("tours", data=data, tool="fast-tsp"), "ratio", 3),
                figure(row_of("tours", data=data, tool="OR-Tools"), "ratio", 3),
            ]
        )
    return lines


@table
def noise() -> Table:
    columns = [["dimensions", "points", "tree ÷ exact"]]
    for run in rows_of("awkward"):
        if run["case"].startswith("noise_"):
            columns.append([run["case"].removeprefix("noise_"), figure(run, "n"), figure(run, "ratio", 5)])
    return transposed(columns)


# scaling.md


@table
def gain() -> Table:
    counts = (16, 64)  # of ranks
    lines = [["", "points", "path on 1 rank, s", "gain at 16", "at 64", "work at 64 ÷ at 1", "rounds at 16 and 64"]]
    for data in distinct(rows_of("strong"), "data"):
        runs = {int(run["ranks"]): run for run in rows_of("strong", data=data)}
        gains = [figure(runs[1], "path", 1, unit=float(runs[ranks]["path"])) for ranks in counts]
        added_work = figure(runs[64], "work", 1, unit=float(runs[1]["work"]))
        rounds = ", ".join(runs[ranks]["rounds"] for ranks in counts)
        lines.append([text(data), figure(runs[1], "n"), figure(runs[1], "path", 1), *gains, added_work, rounds])
    return lines


@table
def work() -> Table:
    runs = [row_of("work", data="sift", ranks=ranks) for ranks in (1, 16, 64)]
    names = [column for column in runs[0] if column not in ("data", "ranks")]
    columns = [["ranks", *names]]
    for run in runs:
        columns.append([run["ranks"], *(figure(run, name, 1) for name in names)])
    return transposed(columns)


@table
def budgets() -> Table:
    lines = [["data", "points", "ranks", "options", "budget", "peak", "resident", "rounds", "traffic", "seconds"]]
    for run in rows_of("scaling"):
        job = [text(run["data"]), figure(run, "n"), run["ranks"], _options_of(run)]
        sizes = [figure(run, column, unit=MIB) for column in ("memory_budget", "memory_peak", "resident")]
        costs = [figure(run, "rounds"), figure(run, "bytes", unit=MIB), figure(run, "seconds", 1)]
        lines.append([*job, *sizes, *costs])
    return lines


def _options_of(run: Row) -> str:
    words = ["tree" if run["stop_after"] == "tree" else "tour" if run["polish"] == "0" else "polished tour"]
    if run["metric"] == "cosine":
        words.append("cosine")
    if run["neighbours"] != "0":
        words.append(f"{run['neighbours']} neighbours")
    if run["spills"] == "1":
        words.append("scratch")
    return ", ".join(words)


@table
def large() -> Table:
    lines = [["data", "command", "budget", "scratch", "resident", "seconds", "read ÷ rows", "KiB a read", "outcome"]]
    for run in rows_of("large"):
        rows = int(run["n"]) * int(run["d"]) * int(run["itemsize"])
        job = [text(run["data"]), f"`{run['command']}`", figure(run, "memory_budget", unit=MIB)]
        job.append("yes" if run["spills"] == "1" else "no")
        reading = ["", ""]
        if run["scratch_reads"] not in ("", "0"):
            reading = [
                figure(run, "scratch_read", 1, unit=rows),
                figure(run, "scratch_read", unit=KIB * int(run["scratch_reads"])),
            ]
        lines.append([*job, figure(run, "resident", unit=MIB), figure(run, "seconds"), *reading, run["outcome"]])
    return lines


_SKEWED = {
    "repeated": "one point repeated, among 2,000",
    "hub": "a hub that is everyone's nearest, in 256-D",
    "lattice": "a cubic lattice",
    "hypercube": "the corners of a hypercube",
    "line": "an evenly spaced line",
    "doubling": "gaps that double from 2^-40 to 2^40",
    "sorted_rows": "sorted clusters, in 64-D",
    "one_huge_shard": "one huge shard beside tiny ones",
}


@table
def skew() -> Table:
    lines = [["input", "points", "tree ÷ exact", "budget, MiB", "peak, MiB", "seconds"]]
    for case, name in _SKEWED.items():
        for run in rows_of("awkward", case=case):
            costs = [run["budget_mib"], run["peak_mib"], run["seconds"]]
            lines.append([name, figure(run, "n"), figure(run, "ratio", 5), *costs])
    return lines


@table
def held_out() -> Table:
    lines = [["data", "shape", "ranks", "options", "budget, MiB", "rounds", "model", "traffic, MiB", "model"]]
    for run in rows_of("held_out"):
        job = job_of(run)
        shape = job.shape
        budget = int(run["memory_budget"])
        data = [text(run["data"]), f"{shape.n:,} x {shape.d}, {8 * shape.itemsize}-bit"]
        settings = [run["ranks"], _options_of(run), figure(run, "memory_budget", unit=MIB)]
        rounds = [figure(run, "rounds"), f"{job.rounds(budget) / int(run['rounds']) - 1:+.0%}"]
        traffic = [figure(run, "bytes", unit=MIB), f"{job.traffic(budget) / int(run['bytes']) - 1:+.0%}"]
        lines.append([*data, *settings, *rounds, *traffic])
    return lines


def _about(value: float) -> str:
    """To two significant digits."""
    return f"about {float(f'{value:.2g}'):,.0f}"


@table
def prediction() -> Table:
    job = Job(Shape(n=10**9, d=384, itemsize=4, ranks=4096), Options())
    lines = [["budget", "each rank, MiB", "rounds", "traffic, TiB"]]
    for name, budget in (("least", job.least_budget), ("comfortable", job.comfortable_budget)):
        tebibytes = job.traffic(budget) / (1024 * GIB)
        lines.append([name, _about(budget / MIB), _about(job.rounds(budget)), _about(tebibytes)])
    return lines


# clusters.md


@table
def topics() -> Table:
    sets = distinct(rows_of("topics"), "set")
    lines = [["method", *map(text, sets), "mean"]]
    for method in distinct(rows_of("topics"), "method"):
        runs = [row_of("topics", method=method, set=name) for name in sets]
        if all(runs):
            scores = [f"{figure(run, 'ami', 3)}, {run['seconds']} s" for run in runs]
            lines.append([method, *scores, f"{mean(float(run['ami']) for run in runs):.3f}"])
    return lines


@table
def copies() -> Table:
    runs = rows_of("copies")
    lines = [[text(runs[0]["data"]), "AMI, given k", "without k"]]
    for run in runs:
        lines.append([text(run["copies"]), figure(run, "given_k", 3), figure(run, "without_k", 3)])
    return lines


# duplicates.md and records.md


def percent(row: Row, column: str, decimals: int) -> str:
    return f"{figure(row, column, decimals, unit=0.01)}%"


@table
def duplicates() -> Table:
    faults = ["dropped, with no row that stays in reach", "stay, with an earlier one in reach"]
    lines = [["distance", "", "seconds", "rows that stay", *faults]]
    for run in sorted(rows_of("duplicates"), key=lambda run: float(run["distance"])):
        shares = [percent(run, "lost", 1), percent(run, "missed", 2)]
        lines.append([run["distance"], run["tool"], figure(run, "seconds", 1), figure(run, "staying"), *shares])
    return lines


@table
def against() -> Table:
    lines = [["distance", "seconds", "rows that are near the other set", "found, of those"]]
    for run in rows_of("against"):
        lines.append([run["distance"], figure(run, "seconds", 1), percent(run, "near", 1), percent(run, "found", 2)])
    return lines


@table
def ordering_jobs() -> Table:
    lines = [["command", "seconds", "the largest rank, MiB"]]
    for run in rows_of("ordering_jobs"):
        lines.append([f"`{run['command']}`", figure(run, "seconds"), figure(run, "resident", unit=MIB)])
    return lines


@table
def ordering() -> Table:
    runs = rows_of("ordering")
    lines = [[f"order of {figure(runs[0], 'rows')} rows", "mean similarity to the next", "steps with one below 0.3"]]
    return lines + [[run["order"], figure(run, "mean", 3), percent(run, "jumps", 2)] for run in runs]


# topics.md and api.md


@table
def layers() -> Table:
    sets = distinct(rows_of("layers"), "set")
    lines = [["", *map(text, sets), "mean"]]
    for tool in distinct(rows_of("layers"), "tool"):
        runs = [row_of("layers", tool=tool, set=name) for name in sets]
        scores = [f"{figure(run, 'ami', 3)}, {run['best']}" for run in runs]
        lines.append([tool, *scores, f"{mean(float(run['ami']) for run in runs):.3f}"])
    return lines


@table
def steadiness() -> Table:
    columns = [["layer", "topics", "AMI", "adjusted Rand index"]]
    for run in rows_of("steadiness"):
        columns.append([run["layer"], figure(run, "topics"), figure(run, "ami", 2), figure(run, "ari", 2)])
    return transposed(columns)


@table
def topic_jobs() -> Table:
    lines = [["command", "seconds", "the largest rank, MiB", "output, MB"]]
    for run in rows_of("topic_jobs"):
        sizes = [figure(run, "resident", unit=MIB), figure(run, "size", 1, unit=10**6)]
        lines.append([f"`{run['command']}`", figure(run, "seconds"), *sizes])
    return lines


@table
def new_rows() -> Table:
    lines = [["", "fitted rows", "`fit`, s", "10,000 new rows, s", "by brute force, s", "recall", "one row, ms"]]
    for run in rows_of("new_rows"):
        figures = [run[column] for column in ("fit", "seconds", "brute_force", "recall", "one_row_ms")]
        lines.append([text(run["data"]), figure(run, "fitted"), *figures])
    return lines


# study.md


def _overtaken_at(runs: list[Row], rival: str, baseline: str) -> str:
    """The size at which the baseline's rounds, as a line in log n, reach the most that its rival took."""
    decades = np.log10([int(run["n"]) for run in runs])
    slope, start = np.polyfit(decades, [int(run[baseline]) for run in runs], 1)
    most = max(int(run[rival]) for run in runs)
    return f"10^{(most - start) / slope:.0f}"


@table
def rounds() -> Table:
    columns = []
    for data in distinct(rows_of("study/rounds"), "data"):
        runs = rows_of("study/rounds", data=data)
        largest = max(runs, key=lambda run: int(run["n"]))
        excess_is_small = float(largest["fixed_over_default"]) < 10
        entries = {
            "": data,
            "most points": figure(largest, "n"),
            "the three parts, `--steps 8`": largest["hierarchy_fixed"],
            "their tree ÷ the default's": figure(largest, "fixed_over_default", 3 if excess_is_small else 0),
            "Borůvka, which is the default": largest["boruvka"],
            "join": largest["join"],
            "join, `--steps 8`": largest["join_fixed"],
            "list ranking": largest["ranking"],
            "extrapolated size from which the three parts win": _overtaken_at(runs, "hierarchy_fixed", "boruvka"),
            "the same for the join at `--steps 8`": _overtaken_at(runs, "join_fixed", "ranking"),
        }
        columns.append(list(entries.values()))
    return transposed([list(entries), *columns])


@table
def epsilon() -> Table:
    columns = [["`--epsilon`", "distinct edges a point", "tree ÷ exact"]]
    for run in rows_of("study/epsilon"):
        columns.append([run["epsilon"], figure(run, "edges"), figure(run, "ratio", 3)])
    return transposed(columns)


def _span(values: np.ndarray) -> str:
    ends = [f"{values.min():.4f}", f"{values.max():.4f}"]
    return " to ".join(dict.fromkeys(ends))


@table
def audit() -> Table:
    lines = [["data", "tree ÷ exact", "bound", "bound less the truth"]]
    for data in distinct(rows_of("study/audit"), "data"):
        runs = rows_of("study/audit", data=data)
        ratios = np.array([float(run["ratio"]) for run in runs])
        bounds = np.array([float(run["bound"]) for run in runs])
        lines.append([text(data), _span(ratios), _span(bounds), _span(bounds - ratios)])
    return lines


def markdown(lines: Table) -> str:
    header, *body = (f"| {' | '.join(line)} |\n" for line in lines)
    rule = "|---" * len(lines[0]) + "|\n"
    return "".join([header, rule, *body])


def rewritten(page: str) -> str:
    """The text of a page, with each of its marked tables made anew."""

    def fill(block: re.Match[str]) -> str:
        opening, name, closing = block.groups()
        return opening + markdown(TABLES[name]()) + closing

    return _BLOCK.sub(fill, page)


def pages() -> list[Path]:
    return [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]


def main() -> None:
    for path in pages():
        old = path.read_text(encoding="utf-8")
        new = rewritten(old)
        if new != old:
            path.write_text(new, encoding="utf-8")
            print(f"rewrote {path.name}")


if __name__ == "__main__":
    main()
