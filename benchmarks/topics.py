#!/usr/bin/env python3
"""Clusters of labelled sets by mpimst and its peers: adjusted mutual information and seconds. Writes topics.csv.

Each set is an HDF5 file with the datasets `points` and `topic`. Methods that are not run keep their recorded rows.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
from jobs import DOCS, record
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_mutual_info_score, pairwise_distances_argmin
from sklearn.preprocessing import normalize

NEIGHBOURS = 15
MIN_SAMPLES = 10
WARM_UP_ROWS = 4200  # UMAP takes another path below 4,096 rows


def by_mpimst(path, metric, run, cluster):
    """Two whole jobs on 2 ranks."""
    with tempfile.TemporaryDirectory() as work:
        for command in (
            ["run", path.absolute(), "-o", "out", "--metric", metric, "--stop-after", "tree", *run],
            ["cluster", "out", "-o", "labels.npy", *cluster],
        ):
            line = [sys.executable, "-m", "mpimst", *map(str, command), "--ranks", "2", "--quiet"]
            subprocess.run(line, check=True, cwd=work, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL)
        return np.load(Path(work, "labels.npy"))


def least_size(n, k):
    return max(n // (5 * k), 2)


def k_means(points, k):
    return KMeans(k, random_state=0).fit_predict(points)


def umap_hdbscan(points, k):
    import hdbscan
    import umap

    low = umap.UMAP(n_neighbors=NEIGHBOURS, n_components=5, min_dist=0).fit_transform(points)
    return hdbscan.HDBSCAN(least_size(len(points), k), MIN_SAMPLES).fit_predict(low)


def by_evoc(points, k):
    from evoc import EVoC

    return EVoC(approx_n_clusters=k).fit_predict(points)


def leiden(points, _):
    import igraph
    from pynndescent import NNDescent

    nearest = NNDescent(points, n_neighbors=NEIGHBOURS + 1).neighbor_graph[0][:, 1:]
    graph = igraph.Graph(len(points), np.column_stack([np.arange(len(points)).repeat(NEIGHBOURS), nearest.ravel()]))
    weights = np.tile(np.arange(1, NEIGHBOURS + 1) ** -0.5, len(points))
    return np.array(graph.community_leiden("modularity", weights.tolist()).membership)


# From the numbers of rows and of topics to the options of `run` and of `cluster`.
OURS = {
    "mpimst, average linkage, given k": lambda n, k: (["--neighbours", NEIGHBOURS], ["--linkage", "average", "--k", k]),
    "mpimst, average linkage": lambda n, k: (["--neighbours", NEIGHBOURS], ["--linkage", "average"]),
    "mpimst, HDBSCAN, hinted": lambda n, k: (["--min-samples", MIN_SAMPLES], ["--min-cluster-size", least_size(n, k)]),
    "mpimst, single linkage, given k": lambda n, k: ([], ["--k", k]),
}
PEERS = {
    "k-means, given k": k_means,
    "UMAP and HDBSCAN, hinted": umap_hdbscan,
    "EVoC, given k": by_evoc,
    "EVoC": lambda points, _: by_evoc(points, None),
    "Leiden": leiden,
}


def measure(method, path, metric):
    with h5py.File(path) as file:
        points = file["points"][:].astype(np.float32)
        topics = file["topic"][:]
    if metric == "cosine":
        points = normalize(points)
    k = len(np.unique(topics))

    began = time.perf_counter()
    if method in OURS:
        run_options, cluster_options = OURS[method](len(points), k)
        labels = by_mpimst(path, metric, run_options, cluster_options)
    else:
        labels = PEERS[method](points, k)
    seconds = time.perf_counter() - began

    # A row that is called noise takes the label of the nearest row that has one.
    noise = labels < 0
    if 0 < noise.mean() < 1:
        nearest = pairwise_distances_argmin(points[noise], points[~noise])
        labels[noise] = labels[~noise][nearest]
    return {
        "method": method,
        "set": path.stem,
        "ami": round(adjusted_mutual_info_score(topics, labels), 4),
        "seconds": round(seconds, 1),
        "clusters": labels.max() + 1,
        "noise": round(noise.mean(), 2),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for metric in ("cosine", "euclidean"):
        parser.add_argument(f"--{metric}", metavar="SET", type=Path, nargs="+", default=[])
    parser.add_argument("--only", choices=("mpimst", "peers"))
    parser.add_argument("--record", type=Path, default=DOCS / "topics.csv")
    args = parser.parse_args()
    sets = [(path, metric) for metric in ("cosine", "euclidean") for path in getattr(args, metric)]
    methods = {"mpimst": OURS, "peers": PEERS, None: OURS | PEERS}[args.only]
    for method in methods:
        if method in PEERS:  # so that its compiling is not timed
            PEERS[method](np.random.default_rng(0).normal(size=(WARM_UP_ROWS, 8)).astype(np.float32), 5)
        for path, metric in sets:
            record(args.record, measure(method, path, metric), key=["method", "set"])


if __name__ == "__main__":
    main()
