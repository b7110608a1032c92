#!/usr/bin/env python3
"""mpimst beside its peers, on two cores: the tree's weight against time. Needs the `bench` extra.

mpimst is timed from mpiexec to exit. A peer is timed warm, with its points in memory, up to the end of SciPy's tree.
The contenders take turns, so that a slow spell of the machine falls on all. Each reports its best of --repeat, but
one that takes over PATIENCE seconds runs once, and the SLOW ones skip a LARGE set.
Writes benchmark.csv and benchmark.png after each set. Sets that are not run keep their recorded rows.
"""

import argparse
import compileall
import importlib.util
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

CORES = 2
PATIENCE = 12  # seconds
LARGE = 500_000  # points
SLOW = ["effort 4", "effort 5", "30 neighbours", "faiss HNSW", "faiss IVF", "pipnn", "pypanna"]
# The libraries read these when they load, and so the imports come after.
os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), str(CORES)))

import h5py  # noqa: E402
import numpy as np  # noqa: E402
from jobs import DOCS, Row, as_text, read_points, read_table, timed_run, write_table  # noqa: E402
from scipy.sparse import coo_matrix  # noqa: E402
from scipy.sparse.csgraph import minimum_spanning_tree  # noqa: E402

import mpimst  # noqa: E402


class Outcome(NamedTuple):
    seconds: float
    weight: float
    pieces: int  # of the forest: 1 if it is a tree


Peer = Callable[[np.ndarray], np.ndarray]  # from points to the (edges, 2) ends of a forest
Trial = Callable[[], Outcome]


def forest_of(neighbours: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Both are (n, k), and a negative neighbour is one that was not found."""
    n = len(neighbours)
    found = neighbours >= 0
    lengths = distances[found].clip(0).astype(float) + 1e-300  # SciPy takes 0 for no edge
    graph = coo_matrix((lengths, (np.nonzero(found)[0], neighbours[found])), (n, n))
    return np.stack(minimum_spanning_tree(graph).nonzero(), axis=1)


def descent(points: np.ndarray, neighbours: int) -> np.ndarray:
    from pynndescent import NNDescent

    return forest_of(*NNDescent(points, n_neighbors=neighbours, n_jobs=CORES).neighbor_graph)


def pipnn_graph(points: np.ndarray) -> np.ndarray:
    """By PyPI's `pipnn`, which is a port of PiPNN by others than its authors."""
    import pipnn

    return forest_of(*pipnn.self_knn_graph(points, 15))


def evoc_graph(points: np.ndarray) -> np.ndarray:
    from evoc.knn_graph import knn_graph

    return forest_of(*knn_graph(points, 15))


def faiss_index(points: np.ndarray, kind: str, setting: str) -> np.ndarray:
    import faiss

    index = faiss.index_factory(points.shape[1], kind.format(lists=len(points) // 256))
    faiss.ParameterSpace().set_index_parameters(index, setting)
    index.train(points)
    index.add(points)
    distances, neighbours = index.search(points, 16)
    return forest_of(neighbours, distances)


def quitefast(points: np.ndarray) -> np.ndarray:
    import quitefastmst

    return quitefastmst.mst_euclid(points)[1]


def dual_tree(points: np.ndarray) -> np.ndarray:
    import mlpack

    return mlpack.emst(points.astype(float))["output"][:, :2]


def panna(points: np.ndarray) -> np.ndarray:
    from pypanna._panna_impl import pair_forest_emst

    return pair_forest_emst(points)[1]


def peers(points: np.ndarray) -> Iterator[tuple[str, str, Peer]]:
    for neighbours in (10, 15, 30):
        yield "pynndescent", f"{neighbours} neighbours", partial(descent, neighbours=neighbours)
    yield "faiss HNSW", "efSearch 16", partial(faiss_index, kind="HNSW16", setting="efSearch=16")
    yield "faiss IVF", "8 probes", partial(faiss_index, kind="IVF{lists},Flat", setting="nprobe=8")
    yield "pipnn", "15 neighbours", pipnn_graph
    if np.allclose(np.linalg.norm(points[::100].astype(float), axis=1), 1, atol=0.01):  # it knows only the cosine
        yield "evoc", "15 neighbours", evoc_graph
    if points.shape[1] <= 20:  # beyond that they compare all pairs, for a quarter of an hour
        yield "quitefastmst", "exact", quitefast
        yield "mlpack", "exact", dual_tree
    if importlib.util.find_spec("pypanna"):
        yield "pypanna", "defaults", panna


def peer_trial(peer: Peer, points: np.ndarray) -> Outcome:
    singles = points.astype(np.float32)
    began = time.perf_counter()
    ends = peer(singles).astype(np.int64)
    seconds = time.perf_counter() - began
    weight = 0.0
    for part in np.array_split(ends, 100):  # to keep the copies in float64 small
        differences = points[part[:, 0]].astype(float) - points[part[:, 1]]
        weight += np.linalg.norm(differences, axis=1).sum()
    time.sleep(0.3)  # its threads spin on for a while
    return Outcome(seconds, weight, pieces=len(points) - len(ends))


def own_trial(source: Path, ranks: int, options: str) -> Outcome:
    seconds, manifest = timed_run(source, ranks, options.split())
    return Outcome(seconds, manifest["mst_weight"], pieces=1)


def trials(source: Path, points: np.ndarray, tiny: Path) -> Iterator[tuple[str, str, Trial]]:
    for effort in range(1, 6):
        yield "mpimst", f"effort {effort}", partial(own_trial, source, CORES, f"--stop-after tree --effort {effort}")
    for tool, setting, peer in peers(points):
        yield tool, setting, partial(peer_trial, peer, points)
    yield "mpimst, other", "with both tours", partial(own_trial, source, CORES, "--polish 0")
    yield "mpimst, other", "on one rank", partial(own_trial, source, 1, "--stop-after tree")
    yield "mpimst, other", "start-up: two points", partial(own_trial, tiny, CORES, "--stop-after tree")


def measure(source: Path, exact: float, tiny: Path, args: argparse.Namespace) -> Iterator[Row]:
    points = read_points(source)
    skipped = {name.removesuffix(f":{source.stem}") for name in args.skip}
    if len(points) > LARGE:
        skipped.update(SLOW)
    contenders = [
        (tool, setting, trial)
        for tool, setting, trial in trials(source, points, tiny)
        if skipped.isdisjoint((tool, setting))
    ]
    for tool, setting, peer in peers(points):
        if skipped.isdisjoint((tool, setting)):
            peer_trial(peer, points[:5000])  # to import and compile
    best: dict[tuple[str, str], Outcome] = {}
    for _ in range(args.repeat):
        for tool, setting, trial in contenders:
            before = best.get((tool, setting))
            if before is None:
                best[tool, setting] = trial()
            elif before.seconds <= PATIENCE:
                best[tool, setting] = min(before, trial())
    for (tool, setting), outcome in best.items():
        is_too_light = outcome.pieces > 1 and outcome.weight < exact  # a forest can weigh less than the exact tree
        has_ratio = not is_too_light and "start-up" not in setting
        yield {
            "data": source.stem,
            "tool": tool,
            "setting": setting,
            "seconds": round(outcome.seconds, 2),
            "ratio": round(outcome.weight / exact, 5) if has_ratio else "",
            "pieces": outcome.pieces,
        }


def draw(rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    names = list(dict.fromkeys(row["data"] for row in rows))
    tools = list(dict.fromkeys(row["tool"] for row in rows))
    figure = Figure(figsize=(3.2 * len(names) + 1.5, 3.6), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(names), sharey=True, squeeze=False)[0], names, strict=True):
        for colour, tool in enumerate(tool for tool in tools if "other" not in tool):
            own = [row for row in rows if (row["data"], row["tool"]) == (name, tool)]
            # A graph in pieces has no tree. It is drawn hollow, and at the top if it weighs less than the exact one.
            seconds = [float(row["seconds"]) for row in own]
            excess = [max(float(row["ratio"] or 1.1) - 1, 5e-6) for row in own]
            axes.loglog(seconds, excess, c=f"C{colour}", label=tool)
            filled = [f"C{colour}" if int(row["pieces"]) == 1 else "white" for row in own]
            axes.scatter(seconds, excess, c=filled or None, edgecolors=f"C{colour}", zorder=3)
        axes.set_title(name, parse_math=False)
        axes.set_xlabel("seconds")
    figure.axes[0].set_ylabel("tree ÷ exact - 1")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right upper", title="hollow: in pieces")
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("inputs", type=Path, nargs="+", help="folders of HDF5 shards")
    parser.add_argument("--exact", type=float, nargs="+", default=[], help="their exact weights, if known")
    parser.add_argument("--skip", nargs="+", default=[], metavar="PEER_OR_SETTING[:DATA]")
    parser.add_argument("--repeat", type=int, default=3)
    parser.add_argument("--folder", type=Path, default=DOCS)
    args = parser.parse_args()
    record = args.folder / "benchmark.csv"
    rows = read_table(record)
    compileall.compile_dir(Path(mpimst.__file__).parent, quiet=2)  # as pip does, but for an editable install
    with tempfile.TemporaryDirectory() as tiny:
        with h5py.File(Path(tiny, "points.h5"), "w") as file:
            file["points"] = np.eye(2)
        own_trial(Path(tiny), 1, "")  # to compile the kernels
        for number, source in enumerate(args.inputs):
            if number < len(args.exact):
                exact = args.exact[number]
            else:
                exact = own_trial(source, CORES, "--method exact --stop-after tree").weight
            rows = [row for row in rows if row["data"] != as_text(source.stem)]
            for row in measure(source, exact, Path(tiny), args):
                print(*row.values(), sep=" | ", flush=True)
                rows.append(row)
            write_table(record, rows)
            draw(rows, args.folder / "benchmark.png")


if __name__ == "__main__":
    main()
