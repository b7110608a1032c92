#!/usr/bin/env python3
"""The paper's algorithm beside its baselines: rounds, and weight against --steps and --epsilon; and the audit.

study.py rounds EMBEDDINGS IMAGES    rounds against n; IMAGES are 28 x 28, and are cut into patches of 7 x 7
study.py steps EMBEDDINGS            weight against --steps
study.py epsilon EMBEDDINGS          weight and edges of the lsh spanner against --epsilon
study.py audit INPUT...              the audit's bound beside the true ratio, over 20 seeds
study.py draw                        the plots

Inputs are folders of HDF5 shards. Each command replaces its own table in docs/study. `draw` needs the `bench` extra.
"""

import argparse
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
from jobs import DOCS, Manifest, Row, read_points, timed_run, write_table

FOLDER = DOCS / "study"
SIZES = (1000, 3000, 10_000, 30_000, 100_000, 300_000, 1_000_000)
FIXED_STEPS = 8


@contextmanager
def stored(points: np.ndarray) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        with h5py.File(Path(folder, "points.h5"), "w") as file:
            file["points"] = points
        yield Path(folder)


def run(source: Path, options: str) -> Manifest:
    """The manifest of a run on two ranks."""
    return timed_run(source, 2, ["--polish", "0", *options.split()])[1]


def line(n: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(n)[:, None]


def patches(images: np.ndarray) -> np.ndarray:
    # 28 = 4 x 7 in both directions, so an image gives 16 patches.
    cut = images.reshape(-1, 4, 7, 4, 7).transpose(0, 1, 3, 2, 4).reshape(-1, 49)
    return np.random.default_rng(0).permutation(cut)


def rounds_in(manifest: Manifest, *names: str) -> int:
    return sum(stage["rounds"] for stage in manifest["stages"] if stage["name"].startswith(names))


def rounds(embeddings: Path, images: Path) -> Iterator[Row]:
    real = {"embeddings": read_points(embeddings), "patches": patches(read_points(images))}
    for data in (*real, "line"):
        for n in SIZES:
            if data in real and n > len(real[data]):
                break
            with stored(real[data][:n] if data in real else line(n)) as source:
                default = run(source, "--stop-after euler")
                fixed = run(source, f"--stop-after euler --steps {FIXED_STEPS}")
                baseline = run(source, "--stop-after euler --method boruvka --euler ranking")
            yield {
                "data": data,
                "n": n,
                "hierarchy_fixed": rounds_in(fixed, "part"),
                "boruvka": rounds_in(baseline, "boruvka"),
                "join": rounds_in(default, "euler"),
                "join_fixed": rounds_in(fixed, "euler"),
                "ranking": rounds_in(baseline, "euler"),
                "fixed_over_default": round(fixed["mst_weight"] / default["mst_weight"], 5),
            }


def steps(embeddings: Path) -> Iterator[Row]:
    for data, rows in (("embeddings", read_points(embeddings)), ("line", line(100_000))):
        with stored(rows) as source:
            best = run(source, "--stop-after tree")["mst_weight"]
            for h in (1, 2, 4, 6, 8, 10, 12, 14, 16, 20, 24):
                manifest = run(source, f"--stop-after tree --steps {h}")
                excess = round(manifest["mst_weight"] / best - 1, 9)
                yield {"data": data, "steps": h, "excess": excess, "rounds": rounds_in(manifest, "part")}


def epsilon(embeddings: Path) -> Iterator[Row]:
    rows = read_points(embeddings)[:10_000]
    with stored(rows) as source:
        exact = run(source, "--stop-after tree --method exact")["mst_weight"]
        for value in (0.02, 0.05, 0.1, 0.2, 0.3, 0.4):
            weight = run(source, f"--stop-after tree --spanner lsh --epsilon {value}")["mst_weight"]
            yield {"epsilon": value, "ratio": round(weight / exact, 5), "edges": round(edges_a_point(rows, value), 1)}


def edges_a_point(rows: np.ndarray, epsilon: float) -> float:
    """Distinct edges of the spanner. A run filters them as they come, and so cannot count them."""
    from mpimst.arrays.hashing import Rng
    from mpimst.geometry.points import Duplicates, Points, first_equal_rows
    from mpimst.host.budget import Budget
    from mpimst.host.world import world
    from mpimst.mpc.machine import Machine
    from mpimst.mst.candidates import grid_quadtree, lsh_edges

    machine = Machine(world(), Budget(2**33, 1))
    points = Points(machine, rows)
    first = first_equal_rows(machine, points)
    is_repeat = first != points.positions()
    duplicates = Duplicates.of(machine, first[~is_repeat], points.positions()[is_repeat], first[is_repeat])
    tree = grid_quadtree(machine, points, duplicates, Rng(0))
    batches = lsh_edges(machine, points, duplicates, tree, epsilon, Rng(0))
    pairs = np.concatenate([batch["u"] * len(rows) + batch["v"] for batch in batches])
    return len(np.unique(pairs)) / len(rows)


def audit(*inputs: Path) -> Iterator[Row]:
    for source in inputs:
        exact = run(source, "--stop-after tree --method exact")["mst_weight"]
        for seed in range(20):
            manifest = run(source, f"--stop-after tree --audit 1000 --seed {seed}")
            ratio = manifest["mst_weight"] / exact
            bound = manifest["ratio_bound"]
            yield {"data": source.stem, "seed": seed, "ratio": round(ratio, 5), "bound": round(bound, 5)}


def table(name: str) -> np.ndarray:
    return np.genfromtxt(FOLDER / f"{name}.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")


def series(runs: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    return ((data, runs[runs["data"] == data]) for data in dict.fromkeys(runs["data"].tolist()))


def draw() -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 6), layout="constrained")
    for column, (data, runs) in zip(figure.subplots(2, 3, sharey="row").T, series(table("rounds")), strict=True):
        for axes, (ours, baseline) in zip(column, (("hierarchy", "boruvka"), ("join", "ranking")), strict=True):
            labels = {ours: ours, f"{ours}_fixed": f"{ours}, --steps {FIXED_STEPS}", baseline: baseline}
            for key, label in labels.items():
                if key in runs.dtype.names:  # without a limit on steps there is no hierarchy, only Borůvka
                    axes.semilogx(runs["n"], runs[key], "o-", label=label)
            axes.set(title=data, xlabel="points", ylabel="rounds")
            axes.update_datalim([(SIZES[0], 0)])
    for axes in figure.axes[::3]:
        axes.legend()
    figure.savefig(FOLDER / "rounds.png", dpi=90)

    figure = Figure(figsize=(11, 3.4), layout="constrained")
    by_steps, weight, edges = figure.subplots(1, 3)
    for data, runs in series(table("steps")):
        runs = runs[runs["excess"] > 0]
        by_steps.semilogy(runs["steps"], runs["excess"], "o-", label=data)
    by_steps.semilogy([1, 24], 0.75 ** np.array([1, 24]), ":", c="grey", label="(3/4)^h")
    by_steps.set(xlabel="--steps", ylabel="weight ÷ the default's - 1")
    by_steps.legend()
    runs = table("epsilon")
    weight.plot(runs["epsilon"], runs["ratio"], "o-")
    weight.set(xlabel="--epsilon", ylabel="tree ÷ exact")
    edges.semilogy(runs["epsilon"], runs["edges"], "o-")
    edges.set(xlabel="--epsilon", ylabel="edges a point")
    figure.savefig(FOLDER / "weight.png", dpi=90)


def main() -> None:
    studies = {study.__name__: study for study in (rounds, steps, epsilon, audit)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("command", choices=[*studies, "draw"])
    parser.add_argument("inputs", type=Path, nargs="*")
    args = parser.parse_args()
    if args.command == "draw":
        draw()
        return
    rows = []
    for row in studies[args.command](*args.inputs):
        print(*row.values(), flush=True)
        rows.append(row)
    write_table(FOLDER / f"{args.command}.csv", rows)


if __name__ == "__main__":
    main()
