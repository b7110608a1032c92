#!/usr/bin/env python3
"""A corpus's run, and then its topics, rows and report in the same budget. Linux only. Writes topic_jobs.csv.

It also prints how well the map keeps topics together: the share of the rows outside the report's sample of which most
of the 15 nearest sampled rows on the page are of the same broadest topic.
"""

import argparse
import json
import re
import tempfile
from pathlib import Path

import numpy as np
import pyarrow.dataset
from jobs import DOCS, write_table
from scaling import watched_run
from scipy.spatial import KDTree

NEAREST = 15
_ROWS_TRIED = 200_000


def share_at_home(rows: Path, report: Path) -> float:
    dots = json.loads(re.search('id="data" type="application/json">(.*?)</script>', report.read_text())[1])["dots"]
    sampled = np.array(dots["row"])
    dataset = pyarrow.dataset.dataset(rows)
    table = dataset.to_table(["x", "y", max(name for name in dataset.schema.names if name.startswith("layer_"))])
    x, y, topics = (column.to_numpy() for column in table.columns)
    xy = np.column_stack([x, y])
    others = np.setdiff1d(np.random.default_rng(0).permutation(len(xy))[:_ROWS_TRIED], sampled)
    around = sampled[KDTree(xy[sampled]).query(xy[others], NEAREST)[1]]
    return np.mean((topics[around] == topics[others, None]).sum(axis=1) > NEAREST / 2)


def size_of(path: Path) -> int:
    return sum(part.stat().st_size for part in (path.iterdir() if path.is_dir() else [path]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("input", type=Path, help="Parquet shards with the columns id, text and embedding")
    parser.add_argument("--memory", default="2G")
    parser.add_argument("--scratch", type=Path, required=True, help="where the result and the files are left")
    parser.add_argument("--folder", type=Path, default=DOCS)
    args = parser.parse_args()
    work = Path(tempfile.mkdtemp(dir=args.scratch))
    out, topics, rows, report = (work / name for name in ("out", "topics.parquet", "rows.parquet", "report.html"))
    options = ["--metric=cosine", "--neighbours=15", "--keep=id,text", "--stop-after=tree"]
    jobs = {
        "run --stop-after tree": ["run", args.input, *options, "-o", out],
        "export topics --words": ["export", out, "topics", "--words=text", "-o", topics],
        "export rows": ["export", out, "rows", "-o", rows],
        "report --words": ["report", out, "--words=text", "-o", report],
    }
    timings = []
    for command, arguments in jobs.items():
        machine = ["--memory", args.memory, "--scratch", args.scratch]
        watched = watched_run(["mpiexec", "-n", "2", "mpimst", *arguments, *machine])
        figures = {"seconds": round(watched.seconds, 1), "resident": watched.resident, "size": size_of(arguments[-1])}
        timings.append({"command": command} | figures)
        write_table(args.folder / "topic_jobs.csv", timings)
    print(f"{share_at_home(rows, report):.1%} of the other rows lie among their own topic. The files are in {work}")


if __name__ == "__main__":
    main()
