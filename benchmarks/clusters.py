#!/usr/bin/env python3
"""HDBSCAN by mpimst, beside scikit-learn or the hdbscan package: seconds, and the adjusted Rand index.

mpimst is timed as two whole jobs on 2 ranks, `run` and `cluster`. A peer is timed with its points in memory.
"""

import argparse
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from jobs import read_points
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score


def by_mpimst(points: np.ndarray, k: int, least: int, method: str) -> np.ndarray:
    with tempfile.TemporaryDirectory() as work:
        np.save(Path(work, "in.npy"), points)
        for command in (
            f"run in.npy -o out --min-samples {k} --method {method} --stop-after tree",
            f"cluster out --min-cluster-size {least} -o labels.npy",
        ):
            subprocess.run(
                ["mpiexec", "-n", "2", "mpimst", *command.split()], check=True, cwd=work, capture_output=True
            )
        return np.load(Path(work, "labels.npy"))


def by_peer(points: np.ndarray, k: int, least: int, peer: str) -> np.ndarray:
    if peer == "scikit-learn":
        from sklearn.cluster import HDBSCAN

        return HDBSCAN(least, k, algorithm="brute", copy=True).fit_predict(points.astype(float))
    import hdbscan  # which does not count the point itself

    return hdbscan.HDBSCAN(least, k - 1, algorithm=peer.split(":")[1]).fit_predict(points.astype(float))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("input", help="a folder of HDF5 shards, or digits")
    parser.add_argument("--rows", type=int, help="take only the first")
    parser.add_argument("--min-samples", type=int, default=5)
    parser.add_argument("--min-cluster-size", type=int, default=5)
    parser.add_argument("--peers", nargs="+", default=["scikit-learn"], help="or hdbscan:ALGORITHM")
    args = parser.parse_args()
    points = load_digits().data if args.input == "digits" else read_points(Path(args.input))
    points = points[: args.rows]
    contenders = [(by_peer, peer) for peer in args.peers]
    contenders += [(by_mpimst, "hierarchy"), (by_mpimst, "exact")]
    reference = None  # the first peer's labels
    for find, way in contenders:
        began = time.perf_counter()
        labels = find(points, args.min_samples, args.min_cluster_size, way)
        seconds = time.perf_counter() - began
        if reference is None:
            reference = labels
        found = f"{labels.max() + 1} clusters, {np.mean(labels < 0):.0%} noise"
        print(way, f"{seconds:.1f} s", found, f"{adjusted_rand_score(reference, labels):.4f}", sep=" | ", flush=True)


if __name__ == "__main__":
    main()
