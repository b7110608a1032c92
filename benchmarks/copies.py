#!/usr/bin/env python3
"""Average linkage on a labelled set of embeddings, clean and with copies added. Writes copies.csv.

The set is an HDF5 file with the datasets `points` and `topic`. It is clustered under the cosine, and the score is the
adjusted mutual information of its own rows, without the copies.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
from jobs import DOCS, write_table
from sklearn.metrics import adjusted_mutual_info_score
from sklearn.preprocessing import normalize

import mpimst


def versions(rows: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Of unit rows. The copies follow the rows themselves."""
    yield "no copies", rows
    yield "every row 16 times", np.tile(rows, (16, 1))
    random = np.random.default_rng(0)
    copied = rows[random.choice(len(rows), len(rows) // 20, replace=False)].repeat(20, axis=0)
    for chord in (1e-7, 0.08, 0.25):
        noise = chord * normalize(random.normal(size=copied.shape))
        yield f"5% of the rows with 20 copies, {chord:g} away", np.vstack([rows, copied + noise], dtype=np.float32)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("input", type=Path)
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--folder", type=Path, default=DOCS)
    args = parser.parse_args()
    with h5py.File(args.input) as file:
        rows = normalize(file["points"][:].astype(np.float32))
        topics = file["topic"][:]

    table = []
    for name, points in versions(rows):
        result = mpimst.solve(points, ranks=args.ranks, metric="cosine", neighbours=15, stop_after="tree")
        row = {"data": args.input.stem, "copies": name}
        for column, k in (("given_k", len(np.unique(topics))), ("without_k", None)):
            labels = result.labels(linkage="average", k=k)
            row[column] = round(adjusted_mutual_info_score(topics, labels[: len(topics)]), 4)
        print(*row.values(), sep=" | ", flush=True)
        table.append(row)
    write_table(args.folder / "copies.csv", table)


if __name__ == "__main__":
    main()
