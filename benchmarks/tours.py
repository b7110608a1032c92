#!/usr/bin/env python3
"""mpimst's tours beside those of fast-tsp and OR-Tools. Needs the `bench` extra. Writes tours.csv.

An input is PATH=LENGTH, where LENGTH is what to divide by: the best tour, or the exact tree. PATH is anything that
mpimst reads, or the name of an instance that this script generates. The peers take the TSPLIB files and generated
instances whose matrix of distances they can hold.
"""

import argparse
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from jobs import DOCS, Row, read_cities, timed_run, write_table
from scipy.spatial.distance import cdist

MOST_FOR_PEERS = 4000
RUNS = ((4, 0), (4, 1), (1, 1), (16, 1), (4, 3))  # ranks and --polish


def towns(random: np.random.Generator) -> np.ndarray:
    """Round clusters of about 100 points."""
    return random.uniform(0, 1e6, (30, 2))[random.integers(30, size=3000)] + random.normal(0, 1.8e4, (3000, 2))


def board(random: np.random.Generator) -> np.ndarray:
    """Holes to drill: dense blocks of rows, far apart, and a few lone ones."""
    blocks = [np.indices(random.integers((1, 10), (6, 50))).reshape(2, -1).T * (900, 300) for _ in range(30)]
    placed = [random.permutation(block.T).T + random.integers(0, 3e5, 2) for block in blocks]
    return np.vstack([*placed, random.integers(0, 3e5, (60, 2))])


def rails(random: np.random.Generator) -> np.ndarray:
    """Points along parallel lines, much nearer to each other than the lines are."""
    return np.stack([random.integers(0, 1e5, 3000), 4000 * random.integers(25, size=3000)], axis=1)


GENERATED = {make.__name__: make for make in (towns, board, rails)}


def by_fast_tsp(matrix: list[list[int]], seconds: int) -> list[int]:
    import fast_tsp

    return fast_tsp.find_tour(matrix, seconds)


def by_or_tools(matrix: list[list[int]], seconds: int) -> list[int]:
    from ortools.constraint_solver import pywrapcp, routing_enums_pb2

    model = pywrapcp.RoutingModel(pywrapcp.RoutingIndexManager(len(matrix), 1, 0))
    model.SetArcCostEvaluatorOfAllVehicles(model.RegisterTransitMatrix(matrix))
    settings = pywrapcp.DefaultRoutingSearchParameters()
    settings.local_search_metaheuristic = routing_enums_pb2.LocalSearchMetaheuristic.GUIDED_LOCAL_SEARCH
    settings.time_limit.seconds = seconds
    found = model.SolveWithParameters(settings)
    order = [0]
    while len(order) < len(matrix):
        order.append(found.Value(model.NextVar(order[-1])))
    return order


def peer_rows(points: np.ndarray) -> Iterator[tuple[str, str, float, float]]:
    """The tool, its setting, its seconds and its tour's length."""
    lengths = cdist(points, points)
    matrix = np.rint(lengths * (65535 / lengths.max())).astype(int).tolist()  # fast-tsp's are 16 bits wide
    for name, peer, seconds in (("fast-tsp", by_fast_tsp, 2), ("OR-Tools", by_or_tools, 20)):
        began = time.perf_counter()
        order = peer(matrix, seconds)
        yield name, f"{seconds} s", time.perf_counter() - began, lengths[order, np.roll(order, 1)].sum()


def measure(source: Path, best: float) -> Iterator[Row]:
    def row(tool: str, setting: str, seconds: float, length: float, polishing: float | str = "") -> Row:
        figures = {"seconds": round(seconds, 2), "polishing": polishing, "ratio": round(length / best, 4)}
        return {"data": source.stem, "tool": tool, "setting": setting} | figures

    for ranks, level in RUNS:
        seconds, manifest = timed_run(source, ranks, ["--polish", str(level)])
        polishing = round(sum(stage["seconds"] for stage in manifest["stages"] if stage["name"] == "polish"), 2)
        yield row("mpimst", f"polish {level} on {ranks}", seconds, manifest["tour_length"], polishing)
    if manifest["n"] <= MOST_FOR_PEERS and source.suffix in (".npy", ".tsp"):
        points = np.load(source) if source.suffix == ".npy" else read_cities(source)
        yield from (row(*found) for found in peer_rows(points))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("inputs", nargs="+", metavar="PATH=LENGTH", help=f"generated: {', '.join(GENERATED)}")
    parser.add_argument("--folder", type=Path, default=DOCS)
    args = parser.parse_args()
    rows = []
    with tempfile.TemporaryDirectory() as made:
        for given in args.inputs:
            name, best = given.rsplit("=", 1)
            source = Path(name)
            if name in GENERATED:
                source = Path(made, f"{name}.npy")
                np.save(source, GENERATED[name](np.random.default_rng(0)))
            for row in measure(source, float(best)):
                print(*row.values(), sep=" | ", flush=True)
                rows.append(row)
    write_table(args.folder / "tours.csv", rows)


if __name__ == "__main__":
    main()
