#!/usr/bin/env python3
"""In few dimensions: `mpimst.solve` in this process beside quitefastmst, both warm. Needs the `bench` extra.

They take turns, and each reports its best time.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import quitefastmst
from jobs import read_cities

import mpimst

CONTENDERS = {
    "mpimst": lambda points: mpimst.solve(points, stop_after="tree").weights.sum(),
    "quitefastmst": lambda points: quitefastmst.mst_euclid(points)[0].sum(),
}


def compare(name: str, points: np.ndarray, repeat: int) -> None:
    seconds, weights = dict.fromkeys(CONTENDERS, np.inf), {}
    for _ in range(repeat):
        for tool, weigh in CONTENDERS.items():
            began = time.perf_counter()
            weights[tool] = weigh(points)
            seconds[tool] = min(seconds[tool], time.perf_counter() - began)
            time.sleep(0.3)  # its threads spin on for a while
    (ours, theirs), (weight, exact) = seconds.values(), weights.values()
    print(f"| {name} | {ours:.2f} | {theirs:.3f} | {ours / theirs:.1f} | {weight / exact:.8f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("inputs", type=Path, nargs="*", help="TSPLIB files")
    parser.add_argument("--repeat", type=int, default=5)
    args = parser.parse_args()
    for path in args.inputs:
        compare(path.stem, read_cities(path), args.repeat)
    compare("a million uniform points in 3-D", np.random.default_rng(0).random((10**6, 3)), args.repeat)


if __name__ == "__main__":
    main()
