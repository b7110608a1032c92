#!/usr/bin/env python3
"""The share of the 8-bit loop's peak that a job to the tree reaches, on one rank. Writes peak.csv.

Each pair that is ranked, probed or sampled counts as d multiply-adds, also if sign bits stand in for those.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from jobs import DOCS, write_table

import mpimst
from mpimst.geometry import quantized_loops, sifted_loops
from mpimst.geometry.groups import aligned
from mpimst.host.compiler import intrinsics, vectors  # noqa: F401  (the first gives the second its machine code)

_DIMENSIONS = 1024  # of a tile, which then still fits the first cache
_REPEATS = 10**6


@numba.njit
def _multiply_again_and_again(words: Any, panel: Any, starts: Any, dots: Any) -> None:
    for _ in range(_REPEATS):
        vectors.multiply_tile(words, panel, starts, dots, 0, 0)
        words[0, 0] = dots[0, 0]  # or the compiler could do it just once


def peak() -> float:
    """Multiply-adds a second."""
    rows, columns, words = vectors.TILE_ROWS, vectors.TILE_COLUMNS, _DIMENSIONS // 4
    arrays = [aligned(np.int32, *shape) for shape in ((rows, words), (words, columns), (rows,), (rows, columns))]
    seconds = []
    for _ in range(4):
        began = time.perf_counter()
        _multiply_again_and_again(*arrays)
        seconds.append(time.perf_counter() - began)
    return _REPEATS * rows * columns * _DIMENSIONS / min(seconds)


def counted(kernel: Callable[..., int], pairs: list[int]) -> Callable[..., int]:
    def call(queries: Any, targets: Any, *others: Any) -> int:
        pairs.append(int(np.diff(queries.bounds) @ np.diff(targets.bounds)))
        return kernel(queries, targets, *others)

    return call


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("inputs", type=Path, nargs="+")
    parser.add_argument("--folder", type=Path, default=DOCS)
    args = parser.parse_args()
    pairs: list[int] = []
    for module, names in ((quantized_loops, ("compare", "compare_roughly")), (sifted_loops, ("sift", "rank"))):
        for name in names:
            setattr(module, name, counted(getattr(module, name), pairs))

    best = peak()
    rows = []
    for source in args.inputs:
        pairs.clear()
        began = time.perf_counter()
        d = mpimst.solve(source, stop_after="tree").manifest["d"]
        reached = sum(pairs) * d / (time.perf_counter() - began)
        rows.append({"data": source.stem, "reached": round(reached), "peak": round(best)})
    write_table(args.folder / "peak.csv", rows)


if __name__ == "__main__":
    main()
