#!/usr/bin/env python3
"""mpimst beside its peers, on two cores: the tree's weight and the neighbours' recall against time. Needs `bench`.

mpimst is timed from mpiexec to exit. A peer is timed warm, with its points in memory, up to the end of SciPy's tree.
The contenders take turns, so that a slow spell of the machine falls on all. Each reports its best of --repeat, but
one that takes over PATIENCE seconds runs once, and the SLOW ones skip a LARGE set.
Writes benchmark.csv and benchmark.png after each set. Sets that are not run keep their recorded rows.
"""

import argparse
import compileall
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

PATIENCE = 5  # seconds
LARGE = 500_000  # points
SLOW = ["effort 4", "effort 5", "effort 3, 15 neighbours", "30 neighbours", "faiss HNSW", "faiss IVF", "usearch"]
SLOW += ["pipnn", "pypanna"]
# The libraries read these when they load, and so the imports come after.
os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "2"))

import numpy as np  # noqa: E402
from jobs import DOCS, Row, as_text, read_points, read_table, timed_run, write_table  # noqa: E402
from peers import CORES, Found, Peer, peers  # noqa: E402
from truth import NEIGHBOURS, Truth, lengths  # noqa: E402

import mpimst  # noqa: E402


class Outcome(NamedTuple):
    seconds: float
    found: Found
    estimate: float | None = None  # mpimst's own, of its excess


Trial = Callable[[], Outcome]


def peer_trial(peer: Peer, points: np.ndarray) -> Outcome:
    singles = points.astype(np.float32)
    began = time.perf_counter()
    found = peer(singles)
    seconds = time.perf_counter() - began
    time.sleep(0.3)  # its threads spin on for a while
    return Outcome(seconds, found)


def own_trial(source: Path, ranks: int, options: str) -> Outcome:
    with tempfile.TemporaryDirectory() as out:
        seconds, manifest = timed_run(source, ranks, options.split(), Path(out))
        result = mpimst.load(out)
    neighbours = result.neighbours[0] if result.neighbours else None
    return Outcome(seconds, Found(result.edges, neighbours), manifest["estimated_excess"])


def trials(source: Path, points: np.ndarray) -> Iterator[tuple[str, str, Trial]]:
    for effort in range(1, 6):
        yield "mpimst", f"effort {effort}", partial(own_trial, source, CORES, f"--stop-after tree --effort {effort}")
    for effort in range(1, 4):
        options = f"--stop-after tree --effort {effort} --neighbours {NEIGHBOURS}"
        yield "mpimst", f"effort {effort}, {NEIGHBOURS} neighbours", partial(own_trial, source, CORES, options)
    for tool, setting, peer in peers(points):
        yield tool, setting, partial(peer_trial, peer, points)
    yield "mpimst, other", "with both tours", partial(own_trial, source, CORES, "--polish 0")
    yield "mpimst, other", "on one rank", partial(own_trial, source, 1, "--stop-after tree")


def measure(source: Path, exact: float | None, args: argparse.Namespace) -> Iterator[Row]:
    points = read_points(source)
    truth = Truth(points)
    skipped = {name.removesuffix(f":{source.stem}") for name in args.skip}
    if len(points) > LARGE:
        skipped.update(SLOW)
    contenders = [
        (tool, setting, trial) for tool, setting, trial in trials(source, points) if skipped.isdisjoint((tool, setting))
    ]
    for tool, setting, peer in peers(points):
        if skipped.isdisjoint((tool, setting)):
            peer_trial(peer, points[:5000])  # to import and compile
    best: dict[tuple[str, str], Row] = {}
    for _ in range(args.repeat):
        for tool, setting, trial in contenders:
            row = best.get((tool, setting))
            if row is None:
                best[tool, setting] = {"data": source.stem, "tool": tool, "setting": setting}
                best[tool, setting] |= judged(trial(), truth, exact)
                print(*best[tool, setting].values(), sep=" | ", flush=True)
            elif row["seconds"] <= PATIENCE:
                row["seconds"] = min(row["seconds"], round(trial().seconds, 2))
    yield from best.values()


def judged(outcome: Outcome, truth: Truth, exact: float | None) -> Row:
    edges = outcome.found.edges.astype(np.int64)
    neighbours = outcome.found.neighbours
    weights = lengths(truth.points, *edges.T)
    pieces = len(truth.points) - len(edges)
    has_ratio = exact is not None and (pieces == 1 or weights.sum() > exact)  # a forest can weigh less than the tree
    return {
        "seconds": round(outcome.seconds, 2),
        "ratio": round(weights.sum() / exact, 5) if has_ratio else "",
        "pieces": pieces,
        "gap": round(truth.gap(edges, weights), 5),
        "estimate": "" if outcome.estimate is None else round(1 + outcome.estimate, 5),
        "recall": "" if neighbours is None else round(truth.recall(neighbours), 4),
    }


def draw(rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator

    names = list(dict.fromkeys(row["data"] for row in rows))
    tools = [tool for tool in dict.fromkeys(row["tool"] for row in rows) if "other" not in tool]
    figure = Figure(figsize=(2.5 * len(names) + 1.5, 6), layout="constrained")
    grid = figure.subplots(2, len(names), sharey="row", squeeze=False)
    for (above, below), name in zip(grid.T, names, strict=True):
        for colour, tool in enumerate(tools):
            own = [row for row in rows if (row["data"], row["tool"]) == (name, tool)]
            style = {"c": f"C{colour}", "marker": "o", "label": tool}
            trees = [row for row in own if tool != "mpimst" or not row["recall"]]
            excess = [max(float(row["gap"]) - 1, 1e-5) for row in trees]
            above.loglog([float(row["seconds"]) for row in trees], excess, **style)
            graphs = [row for row in own if row["recall"]]
            core_seconds = [CORES * float(row["seconds"]) for row in graphs]
            below.semilogx(core_seconds, [float(row["recall"]) for row in graphs], **style)
        above.set_title(name, parse_math=False)
        above.set_xlabel("seconds")
        below.set_xlabel("core-seconds")
        for axes in (above, below):
            least, most = axes.get_xlim()
            axes.set_xlim(least / 1.6, most * 1.6)  # or times that are close would look far apart
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.xaxis.set_major_formatter("{x:g}")
            axes.xaxis.set_minor_formatter("")
    grid[0, 0].set_ylabel("lightest edge ÷ nearest distance - 1")
    grid[1, 0].set_ylabel(f"recall of {NEIGHBOURS} neighbours")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside right upper")
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("inputs", type=Path, nargs="+", help="folders of HDF5 or Parquet shards")
    parser.add_argument("--exact", type=float, nargs="+", default=[], help="the exact weights of the first ones")
    parser.add_argument("--skip", nargs="+", default=[], metavar="PEER_OR_SETTING[:DATA]")
    parser.add_argument("--repeat", type=int, default=3)
    parser.add_argument("--folder", type=Path, default=DOCS)
    args = parser.parse_args()
    record = args.folder / "benchmark.csv"
    rows = read_table(record)
    compileall.compile_dir(Path(mpimst.__file__).parent, quiet=2)  # as pip does, but for an editable install
    subprocess.run([sys.executable, "-m", "mpimst.host.compiler.build"], check=True)  # the kernels
    for number, source in enumerate(args.inputs):
        exact = args.exact[number] if number < len(args.exact) else None
        rows = [row for row in rows if row["data"] != as_text(source.stem)]
        rows += measure(source, exact, args)
        write_table(record, rows)
        draw(rows, args.folder / "benchmark.png")


if __name__ == "__main__":
    main()
