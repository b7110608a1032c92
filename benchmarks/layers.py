#!/usr/bin/env python3
"""The layers of topics: their best beside EVoC's on labelled sets, and how far two seeds agree. Needs `bench`.

A labelled set is as for topics.py. Writes layers.csv, and with --seeds steadiness.csv.
"""

import argparse
from pathlib import Path

import h5py
import numpy as np
from jobs import DOCS, Row, record, write_table
from sklearn.metrics import adjusted_mutual_info_score, adjusted_rand_score, pairwise_distances_argmin
from sklearn.preprocessing import normalize

import mpimst


def solved(points: np.ndarray | Path, metric: str, seed: int = 0) -> mpimst.Result:
    return mpimst.solve(points, metric=metric, neighbours=15, stop_after="tree", seed=seed, ranks=2)


def without_noise(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """A row that is called noise takes the label of the nearest row that has one."""
    labels = labels.copy()
    noise = labels < 0
    if 0 < noise.mean() < 1:
        labels[noise] = labels[~noise][pairwise_distances_argmin(points[noise], points[~noise])]
    return labels


def best_of(layers: list[np.ndarray], topics: np.ndarray) -> Row:
    scores = [adjusted_mutual_info_score(topics, labels) for labels in layers]
    counts = [int(labels.max()) + 1 for labels in layers]
    return {"ami": round(max(scores), 4), "best": counts[np.argmax(scores)], "layers": " ".join(map(str, counts))}


def compare(path: Path, metric: str, folder: Path) -> None:
    from evoc import EVoC

    with h5py.File(path) as file:
        points = file["points"][:].astype(np.float32)
        topics = file["topic"][:]
    if metric == "cosine":
        points = normalize(points)
    theirs = EVoC(random_state=0).fit(points).cluster_layers_
    contenders = {
        "mpimst": solved(path, metric).layers(),
        "EVoC": theirs,
        "EVoC, with noise assigned": [without_noise(points, labels) for labels in theirs],
    }
    for tool, layers in contenders.items():
        record(folder / "layers.csv", {"set": path.stem, "tool": tool} | best_of(layers, topics), key=["set", "tool"])


def steadiness(source: Path, folder: Path) -> None:
    results = [solved(source, "cosine", seed) for seed in (0, 1)]
    pairs = dict(enumerate(zip(*(result.layers() for result in results), strict=True)))
    pairs["without k"] = tuple(result.labels(linkage="average") for result in results)
    rows = [
        {
            "layer": layer,
            "topics": one.max() + 1,
            "ami": round(adjusted_mutual_info_score(one, other), 3),
            "ari": round(adjusted_rand_score(one, other), 3),
        }
        for layer, (one, other) in pairs.items()
    ]
    write_table(folder / "steadiness.csv", rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for metric in ("cosine", "euclidean"):
        parser.add_argument(f"--{metric}", metavar="SET", type=Path, nargs="+", default=[])
    parser.add_argument("--seeds", metavar="INPUT", type=Path, help="to run with two seeds, under the cosine")
    parser.add_argument("--folder", type=Path, default=DOCS)
    args = parser.parse_args()
    for metric in ("cosine", "euclidean"):
        for path in getattr(args, metric):
            compare(path, metric, args.folder)
    if args.seeds:
        steadiness(args.seeds, args.folder)


if __name__ == "__main__":
    main()
