#!/usr/bin/env python3
"""`--paper` beside the default on one data set: the tree's weight, the rounds and the seconds. Writes paper.csv.

Both are whole jobs, timed from mpiexec to exit. Both end with a tour, which only the default polishes.
"""

import argparse
from pathlib import Path

from jobs import DOCS, timed_run, write_table

RUNS = {"default": [], "paper": ["--paper"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("input", type=Path, help="anything that mpimst reads")
    parser.add_argument("--exact", type=float, help="the exact tree's weight (default: from --method exact)")
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--folder", type=Path, default=DOCS)
    args = parser.parse_args()

    exact = args.exact
    if exact is None:
        _, manifest = timed_run(args.input, args.ranks, ["--method", "exact", "--stop-after", "tree"])
        exact = manifest["mst_weight"]
    timed_run(args.input, args.ranks, [])  # so that compiling is not timed

    rows = []
    for name, options in RUNS.items():
        seconds, manifest = timed_run(args.input, args.ranks, options)
        row = {
            "data": args.input.stem,
            "n": manifest["n"],
            "d": manifest["d"],
            "run": name,
            "ranks": args.ranks,
            "tree": round(manifest["mst_weight"] / exact, 5),
            "tour": round(manifest["tour_length"] / exact, 5),
            "rounds": manifest["rounds"],
            "seconds": round(seconds, 1),
        }
        print(*row.values(), sep=" | ", flush=True)
        rows.append(row)
    write_table(args.folder / "paper.csv", rows)


if __name__ == "__main__":
    main()
