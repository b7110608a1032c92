#!/usr/bin/env python3
"""Write the demo's shards: 6,000 points in 48 dimensions, in 12 clusters that each have 6 dimensions of their own."""

import argparse
from pathlib import Path

import h5py
import numpy as np

CLUSTERS, LATENT, DIMENSIONS = 12, 6, 48
SHARD_ROWS = (2500, 2000, 1500)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=Path(__file__).parents[1] / "data")
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    random = np.random.default_rng(2023)
    centres = 3 * random.normal(size=(CLUSTERS, DIMENSIONS))
    axes = random.normal(size=(CLUSTERS, LATENT, DIMENSIONS)) / LATENT
    for number, rows in enumerate(SHARD_ROWS):
        cluster = random.integers(CLUSTERS, size=rows)
        offsets = np.einsum("il,ild->id", random.normal(size=(rows, LATENT)), axes[cluster])
        with h5py.File(folder / f"shard-{number}.h5", "w") as file:
            file["points"] = (centres[cluster] + offsets).astype(np.float16)
            file["cluster"] = cluster.astype(np.uint8)


if __name__ == "__main__":
    main()
