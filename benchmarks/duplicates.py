#!/usr/bin/env python3
"""`mpimst dedup` beside its peers on two cores, under the cosine, judged by brute force on a sample. Needs `bench`.

mpimst is timed from mpiexec to exit. A peer is timed with its rows in memory. They take turns, one run each.
With --against, the last so many shards are searched for in the others. Writes duplicates.csv and against.csv.
"""

import argparse
import os
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

# The libraries read these when they load, and so the imports come after.
os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "2"))

import numpy as np
from jobs import DOCS, Row, read_points, record

CORES = 2
SAMPLE = 10_000
CELLS = 1000
_ROWS_AT_ONCE = 10_000
_ROUNDING = 1e-5  # of a product in float32. A pair so near the distance counts against no one


def semdedup(units: np.ndarray, distance: float) -> np.ndarray:
    """After Abbas et al.: k-means, and then a row goes if any earlier one of its cell is near. Returns which stay."""
    import faiss

    kmeans = faiss.Kmeans(units.shape[1], CELLS, niter=20, spherical=True)
    kmeans.train(units)
    _, cell_of_row = kmeans.assign(units)
    by_cell = np.argsort(cell_of_row, kind="stable")
    stays = np.ones(len(units), bool)
    for members in np.split(by_cell, np.bincount(cell_of_row).cumsum()[:-1]):
        rows = units[members]
        for start in range(0, len(members), CELLS):
            stop = start + CELLS
            is_near = rows[start:stop] @ rows[:stop].T >= 1 - distance
            stays[members[start:stop]] = ~np.tril(is_near, start - 1).any(axis=1)
    return stays


def semhash(units: np.ndarray, distance: float) -> np.ndarray:
    """Equal rows get equal records, as equal texts would. It needs no model for rows that it is given."""
    from semhash import SemHash

    first_equal: dict[bytes, int] = {}
    records = [str(first_equal.setdefault(row.tobytes(), number)) for number, row in enumerate(units)]
    result = SemHash.from_embeddings(units, records, model=None).self_deduplicate(threshold=1 - distance)
    stays = np.zeros(len(units), bool)
    stays[list(map(int, result.selected))] = True
    return stays


def own_job(inputs: Sequence[Path], distance: float, *options: Path | str) -> np.ndarray:
    with tempfile.TemporaryDirectory() as work:
        file = Path(work, "duplicates.npy")
        command = ["mpiexec", "-n", str(CORES), "mpimst", "dedup", *inputs, "--metric=cosine", f"--distance={distance}"]
        subprocess.run([*command, *options, "-o", file, "--quiet"], check=True, stdout=subprocess.DEVNULL)
        return np.load(file)[:, 1] < 0


def timed(find: Callable[[], np.ndarray]) -> tuple[float, np.ndarray]:
    began = time.perf_counter()
    stays = find()
    return round(time.perf_counter() - began, 1), stays


def sample_of(rows: np.ndarray) -> np.ndarray:
    return np.sort(np.random.default_rng(0).permutation(rows)[:SAMPLE])


def nearest(units: np.ndarray, queries: np.ndarray, others: np.ndarray, only_earlier: bool = False) -> np.ndarray:
    """The distance from each of the rows `queries` to the nearest of the rows `others`. Both are in order."""
    best = np.full(len(queries), -1, np.float32)
    query_rows = units[queries]
    for block in np.array_split(others, len(others) // _ROWS_AT_ONCE + 1):
        first = np.searchsorted(queries, block[0]) if only_earlier else 0
        products = query_rows[first:] @ units[block].T
        if only_earlier:
            inside = queries[first:][queries[first:] <= block[-1]]
            products[: len(inside)][block >= inside[:, None]] = -1
        np.maximum(best[first:], products.max(axis=1), out=best[first:])
    return 1 - best


def judged(units: np.ndarray, stays: np.ndarray, distance: float) -> Row:
    staying = np.flatnonzero(stays)
    of_dropped = nearest(units, sample_of(np.flatnonzero(~stays)), staying)
    of_staying = nearest(units, sample_of(staying), staying, only_earlier=True)
    return {
        "staying": len(staying),
        "lost": np.mean(of_dropped > distance + _ROUNDING),
        "missed": np.mean(of_staying < distance - _ROUNDING),
    }


def within_one_set(source: Path, units: np.ndarray, args: argparse.Namespace) -> Iterator[Row]:
    for distance in args.distances:
        contenders = {
            "mpimst": partial(own_job, [source], distance),
            "SemDeDup": partial(semdedup, units, distance),
            "semhash": partial(semhash, units, distance),
        }
        for tool in args.tools:
            seconds, stays = timed(contenders[tool])
            yield {"distance": distance, "tool": tool, "seconds": seconds} | judged(units, stays, distance)


def against_another(source: Path, units: np.ndarray, args: argparse.Namespace) -> Iterator[Row]:
    shards = sorted(source.iterdir())
    inputs = shards[-args.against :]
    truth = None
    for distance in args.distances:
        seconds, stays = timed(partial(own_job, inputs, distance, "--against", *shards[: -args.against]))
        other_count = len(units) - len(stays)
        queries = sample_of(np.arange(len(stays)))
        if truth is None:
            truth = nearest(units, other_count + queries, np.arange(other_count))
        is_near = truth < distance - _ROUNDING
        yield {
            "distance": distance,
            "rows": len(stays),
            "others": other_count,
            "seconds": seconds,
            "near": is_near.mean(),
            "found": round(np.mean(~stays[queries[is_near]]), 4),
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("input", type=Path, help="a folder of HDF5 or Parquet shards")
    parser.add_argument("--distances", type=float, nargs="+", default=[0.01, 0.05, 0.1])
    parser.add_argument("--tools", nargs="*", default=["mpimst", "SemDeDup", "semhash"])
    parser.add_argument("--against", type=int, metavar="SHARDS")
    parser.add_argument("--folder", type=Path, default=DOCS)
    args = parser.parse_args()
    units = read_points(args.input).astype(np.float32)
    units /= np.sqrt(np.vecdot(units, units))[:, None]
    for row in within_one_set(args.input, units, args):
        record(args.folder / "duplicates.csv", row, key=("distance", "tool"))
    for row in against_another(args.input, units, args) if args.against else ():
        record(args.folder / "against.csv", row, key=["distance"])


if __name__ == "__main__":
    main()
