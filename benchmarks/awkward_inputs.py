#!/usr/bin/env python3
"""Run skewed and featureless inputs at the least budget that mpimst accepts, and compare with the exact tree.

Each run replaces the row of the same case, size and ranks in awkward.csv.
"""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from jobs import DOCS, Manifest, least_memory, record, timed_run
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import Delaunay

from mpimst.base.units import MIB


class Case(NamedTuple):
    shards: list[np.ndarray]
    exact_weight: float


def repeated(n: int) -> Case:
    others = _random().random((2000, 2))
    copies = np.repeat(others[:1], n, axis=0)
    return Case([np.insert(others, 1000, copies, axis=0)], _planar_weight(others))


def hub(n: int) -> Case:
    """In 256 dimensions, random points of the unit sphere are all farther from each other than from its centre."""
    rows = _random().standard_normal((n, 256), np.float32)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    rows[n // 3] = 0
    return Case([rows], n - 1)


def lattice(n: int) -> Case:
    side = round(n ** (1 / 3))
    rows = np.indices([side] * 3, np.int16).reshape(3, -1).T
    return Case([rows], len(rows) - 1)


def hypercube(n: int) -> Case:
    d = round(np.log2(n))
    rows = np.indices([2] * d, np.uint8).reshape(d, -1).T
    return Case([rows], len(rows) - 1)


def line(n: int) -> Case:
    return Case([np.arange(n, dtype=float)[:, None] * [3, 4]], 5 * (n - 1))


def doubling(n: int) -> Case:
    """Gaps from 2^-40 to 2^40, with as many of each."""
    coordinates = np.cumsum(np.repeat(2.0 ** np.arange(-40, 41), max(n // 81, 1)))
    return Case([coordinates[:, None]], coordinates[-1] - coordinates[0])


def sorted_rows(n: int) -> Case:
    """Clusters in a plane within 64 dimensions, in order of one coordinate."""
    random = _random()
    plane = 30 * random.normal(size=(20, 2))[random.integers(20, size=n)] + random.normal(size=(n, 2))
    axes = np.linalg.qr(random.normal(size=(64, 2)))[0].T
    return Case([plane[plane[:, 0].argsort()] @ axes], _planar_weight(plane))


def one_huge_shard(n: int) -> Case:
    rows = _random().random((n, 2))
    return Case(np.split(rows, [1, 3, 3, n - 2, n - 1]), _planar_weight(rows))


def noise(d: int) -> Callable[[int], Case]:
    def case(n: int) -> Case:
        rows = _random().standard_normal((n, d), np.float32)
        return Case([rows], _prim_weight(rows))

    return case


SKEWED = {
    case.__name__: case for case in (repeated, hub, lattice, hypercube, line, doubling, sorted_rows, one_huge_shard)
}
CASES = SKEWED | {f"noise_{d}": noise(d) for d in (8, 24, 128)}


def _random() -> np.random.Generator:
    return np.random.default_rng(0)


def _planar_weight(rows: np.ndarray) -> float:
    starts, neighbours = Delaunay(rows).vertex_neighbor_vertices
    points = np.repeat(np.arange(len(rows)), np.diff(starts))
    lengths = np.linalg.norm(rows[points] - rows[neighbours], axis=1)
    return minimum_spanning_tree(coo_matrix((lengths, (points, neighbours)))).sum()


def _prim_weight(rows: np.ndarray) -> float:
    """Quadratic, and for rows near the origin only."""
    rows = rows.copy()
    norms = np.square(rows).sum(axis=1)
    best = np.full(len(rows), np.inf, rows.dtype)  # each row's squared distance to the tree so far
    weight = 0.0
    for left in range(len(rows) - 1, 0, -1):  # the row that has just joined the tree stands at `left`
        np.minimum(best[:left], norms[:left] + norms[left] - 2 * (rows[:left] @ rows[left]), out=best[:left])
        nearest = best[:left].argmin()
        weight += float(best[nearest]) ** 0.5
        for array in (rows, norms, best):
            array[[nearest, left - 1]] = array[[left - 1, nearest]]
    return weight


def run_at_least_budget(case: Case, ranks: int) -> tuple[float, Manifest]:
    """The seconds and the manifest of a run with the `--memory` that a refusal names."""
    with tempfile.TemporaryDirectory() as folder:
        for number, rows in enumerate(case.shards):
            with h5py.File(Path(folder, f"{number}.h5"), "w") as file:
                file["points"] = rows
        memory = least_memory(Path(folder), ranks)
        return timed_run(Path(folder), ranks, ["--memory", memory])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(SKEWED), help=f"of {', '.join(CASES)}")
    parser.add_argument("--points", type=int, nargs="+", default=[200_000])
    parser.add_argument("--ranks", type=int, default=4)
    parser.add_argument("--folder", type=Path, default=DOCS)
    args = parser.parse_args()
    for name in args.cases:
        for n in args.points:
            case = CASES[name](n)
            seconds, manifest = run_at_least_budget(case, args.ranks)
            row = {
                "case": name,
                "n": manifest["n"],
                "ranks": args.ranks,
                "ratio": round(manifest["mst_weight"] / case.exact_weight, 5),
                "budget_mib": round(manifest["memory_budget"] / MIB),
                "peak_mib": round(manifest["memory_peak"] / MIB),
                "seconds": round(seconds, 1),
            }
            record(args.folder / "awkward.csv", row, key=["case", "n", "ranks"])


if __name__ == "__main__":
    main()
