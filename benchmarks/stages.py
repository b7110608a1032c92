#!/usr/bin/env python3
"""Where the time goes: the seconds of each stage up to the tree on 2 ranks, and the rounds. Writes stages.csv."""

import argparse
from collections import Counter
from pathlib import Path

from jobs import DOCS, timed_run, write_table

# Short stages are shown together. Any stage that is not named here keeps its own name.
SHOWN_AS = {
    "read": "reading and duplicates",
    "duplicates": "reading and duplicates",
    "graph": "graph and Borůvka's steps",
    "boruvka": "graph and Borůvka's steps",
    "checkpoint": "checkpoints",
    "weights": "weights and writing",
    "input rows": "weights and writing",
    "write": "weights and writing",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("inputs", type=Path, nargs="+")
    parser.add_argument("--folder", type=Path, default=DOCS)
    args = parser.parse_args()
    rows = []
    for source in args.inputs:
        _, manifest = timed_run(source, 2, ["--stop-after", "tree"])
        seconds = Counter()
        for stage in manifest["stages"]:
            name = SHOWN_AS.get(stage["name"], stage["name"])
            seconds[name] += stage["seconds"]
        row = {"data": source.stem}
        row |= {name: round(total, 2) for name, total in seconds.items()}
        row["rounds"] = manifest["rounds"]
        rows.append(row)
    write_table(args.folder / "stages.csv", rows)


if __name__ == "__main__":
    main()
