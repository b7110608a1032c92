#!/usr/bin/env python3
"""In few dimensions: `mpimst.solve` in this process beside quitefastmst, both warm. Needs the `bench` extra.

They take turns, and each reports its best time. Writes few.csv.
"""

import argparse
import math
import time
from pathlib import Path

import numpy as np
import quitefastmst
from jobs import DOCS, Row, read_cities, record

import mpimst

CONTENDERS = {  # from points to the weight of their tree
    "mpimst": lambda points: mpimst.solve(points, stop_after="tree").weights.sum(),
    "quitefastmst": lambda points: quitefastmst.mst_euclid(points)[0].sum(),
}


def compare(name: str, points: np.ndarray, repeat: int) -> Row:
    seconds = dict.fromkeys(CONTENDERS, math.inf)
    weights = {}
    for _ in range(repeat):
        for tool, weigh in CONTENDERS.items():
            began = time.perf_counter()
            weights[tool] = weigh(points)
            seconds[tool] = min(seconds[tool], time.perf_counter() - began)
            time.sleep(0.3)  # its threads spin on for a while
    print(f"{name}: mpimst's tree weighs {weights['mpimst'] / weights['quitefastmst']:.8f} times the peer's")
    return {
        "data": name,
        "mpimst": round(seconds["mpimst"], 2),
        "quitefastmst": round(seconds["quitefastmst"], 3),
        "ratio": round(seconds["mpimst"] / seconds["quitefastmst"], 1),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("inputs", type=Path, nargs="*", help="TSPLIB files")
    parser.add_argument("--repeat", type=int, default=5)
    parser.add_argument("--folder", type=Path, default=DOCS)
    args = parser.parse_args()
    inputs = {path.stem: read_cities(path) for path in args.inputs}
    inputs["a million uniform points in 3-D"] = np.random.default_rng(0).random((10**6, 3))
    for name, points in inputs.items():
        record(args.folder / "few.csv", compare(name, points, args.repeat), key=["data"])


if __name__ == "__main__":
    main()
