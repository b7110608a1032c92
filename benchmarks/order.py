#!/usr/bin/env python3
"""From a corpus to one without copies, in the tour's order: the three jobs, and how alike successive rows then are.

The rival is a greedy walk on the run's own neighbours, after Shi et al.'s In-Context Pretraining. It begins at a row of
least degree, goes on to the nearest neighbour that it has not visited, and begins anew where there is none.
Linux only, and needs `bench`. Writes ordering_jobs.csv and ordering.csv.
"""

import argparse
import tempfile
from pathlib import Path

import numba
import numpy as np
import pyarrow.dataset
from jobs import DOCS, write_table
from scaling import watched_run
from scipy.sparse import csr_array

import mpimst

_ROWS_AT_ONCE = 100_000


def greedy_walk(indices: np.ndarray, distances: np.ndarray) -> np.ndarray:
    n, k = indices.shape
    similarities = (3 - distances).astype(np.float32).ravel()  # above 0, which SciPy takes for no edge
    graph = csr_array((similarities, indices.astype(np.int32).ravel(), k * np.arange(n + 1)), shape=(n, n))
    graph = graph.maximum(graph.T).tocsr()
    return _walk(graph.indptr, graph.indices, graph.data, np.argsort(np.diff(graph.indptr), kind="stable"))


@numba.njit
def _walk(starts: np.ndarray, neighbours: np.ndarray, similarities: np.ndarray, by_degree: np.ndarray) -> np.ndarray:
    is_visited = np.zeros(len(by_degree), np.bool_)
    order = np.empty_like(by_degree)
    length = 0
    for row in by_degree:
        while not is_visited[row]:
            is_visited[row] = True
            order[length] = row
            length += 1
            best = 0.0
            for link in range(starts[row], starts[row + 1]):
                if not is_visited[neighbours[link]] and similarities[link] > best:
                    best = similarities[link]
                    row = neighbours[link]
    return order


def successive_similarities(rows: np.ndarray, order: np.ndarray) -> np.ndarray:
    parts = []
    for start in range(0, len(order) - 1, _ROWS_AT_ONCE):
        units = rows[order[start : start + _ROWS_AT_ONCE + 1]].astype(np.float32)
        units /= np.sqrt(np.vecdot(units, units))[:, None]
        parts.append(np.vecdot(units[:-1], units[1:]))
    return np.concatenate(parts)


def column_of(path: Path, name: str) -> np.ndarray:
    """Of a Parquet file or folder: numbers, or vectors as the rows of a matrix."""
    column = pyarrow.dataset.dataset(path).to_table([name])[name]
    if pyarrow.types.is_primitive(column.type):
        return column.to_numpy()
    return np.concatenate([part.flatten().to_numpy().reshape(len(part), -1) for part in column.chunks if len(part)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("input", type=Path, help="Parquet shards with the columns id, text and embedding")
    parser.add_argument("--distance", default="0.05")
    parser.add_argument("--memory", default="2G")
    parser.add_argument("--scratch", type=Path, required=True, help="also for the files between the jobs")
    parser.add_argument("--folder", type=Path, default=DOCS)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=args.scratch) as work:
        clean, out, ordered = (Path(work, name) for name in ("clean.parquet", "out", "ordered.parquet"))
        drop = ["--distance", args.distance, "--drop", "--keep=id,text,embedding"]
        jobs = {
            "dedup": [args.input, "--metric=cosine", *drop, "-o", clean],
            "run": [clean, "--metric=cosine", "--neighbours=15", "--keep=id,text", "-o", out],
            "export": [out, "tour", "--open", "-o", ordered],
        }
        timings = []
        for command, arguments in jobs.items():
            machine = ["--memory", args.memory, "--scratch", args.scratch]
            watched = watched_run(["mpiexec", "-n", "2", "mpimst", command, *arguments, *machine])
            timings.append({"command": command, "seconds": round(watched.seconds, 1), "resident": watched.resident})
        write_table(args.folder / "ordering_jobs.csv", timings)

        orders = {"the tour": column_of(ordered, "row"), "a greedy walk": greedy_walk(*mpimst.load(out).neighbours)}
        rows = column_of(clean, "embedding")
    orders["the input's"] = np.arange(len(rows))
    orders["a shuffle"] = np.random.default_rng(0).permutation(len(rows))
    figures = []
    for name, order in orders.items():
        similarities = successive_similarities(rows, order)
        mean = round(similarities.mean(dtype=float), 4)
        figures.append({"order": name, "rows": len(rows), "mean": mean, "jumps": round(np.mean(similarities < 0.3), 5)})
    write_table(args.folder / "ordering.csv", figures)


if __name__ == "__main__":
    main()
