#!/usr/bin/env python3
"""New rows: a fitted model's search beside scikit-learn's brute force on both cores. Writes new_rows.csv."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from jobs import DOCS, read_points, record
from sklearn.neighbors import NearestNeighbors

import mpimst

NEW_ROWS = 10_000
NEIGHBOURS = 15
_TIE = 1 + 1e-4


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    found = work(*arguments)
    return time.perf_counter() - began, found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("input", type=Path, help="a folder of HDF5 or Parquet shards")
    parser.add_argument("--folder", type=Path, default=DOCS)
    args = parser.parse_args()
    points = read_points(args.input)
    is_new = np.random.default_rng(0).permutation(len(points)) < NEW_ROWS
    new = points[is_new]
    fitted = points[~is_new]

    fitting, model = timed(mpimst.KNeighborsTransformer(NEIGHBOURS - 1, n_jobs=2).fit, fitted)
    searching, graph = timed(model.transform, new)
    one_row = np.median([timed(model.transform, row[None])[0] for row in new[:100]])
    brute_force = NearestNeighbors(n_neighbors=NEIGHBOURS, algorithm="brute").fit(fitted.astype(np.float32))
    scanning, (true, _) = timed(brute_force.kneighbors, new.astype(np.float32))
    row = {
        "data": args.input.name,
        "fitted": len(fitted),
        "fit": round(fitting, 1),
        "seconds": round(searching, 2),
        "brute_force": round(scanning, 1),
        "recall": round(np.mean(graph.data.reshape(true.shape) <= _TIE * true[:, -1:]), 3),
        "one_row_ms": round(1000 * one_row, 1),
    }
    record(args.folder / "new_rows.csv", row, key=["data"])


if __name__ == "__main__":
    main()
