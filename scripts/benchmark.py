#!/usr/bin/env python3
"""Time whole jobs, from mpiexec to exit, and print one row of a Markdown table. Other options go to `mpimst run`."""

import argparse
import json
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import h5py
import numpy as np


def read_points(folder: Path) -> np.ndarray:
    parts = []
    for path in sorted(folder.glob("*.h5")):
        with h5py.File(path) as file:
            parts.append(file["points"][:])
    return np.concatenate(parts)


def timed_run(source: Path, ranks: int, options: list[str]) -> tuple[float, dict[str, Any]]:
    """The seconds and the manifest of one job."""
    with tempfile.TemporaryDirectory() as out:
        command = ["mpiexec", "-n", str(ranks), "mpimst", "run", str(source), "-o", out, "--quiet", *options]
        began = time.perf_counter()
        subprocess.run(command, check=True, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL)
        return time.perf_counter() - began, json.loads(Path(out, "manifest.json").read_text())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("input", type=Path)
    parser.add_argument("--exact", type=float, required=True, help="the weight of the exact tree")
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--repeat", type=int, default=3, help="report the best of this many runs")
    args, options = parser.parse_known_args()
    runs = [timed_run(args.input, args.ranks, options) for _ in range(args.repeat)]
    seconds, manifest = min(runs, key=lambda run: run[0])
    print("| data | points | ranks | tree ÷ exact | rounds | seconds |\n|---|---|---|---|---|---|")
    print(
        f"| {args.input.stem} | {manifest['n']:,} x {manifest['d']} | {args.ranks} "
        f"| {manifest['mst_weight'] / args.exact:.5f} | {manifest['rounds']:,} | {seconds:.1f} |"
    )


if __name__ == "__main__":
    main()
