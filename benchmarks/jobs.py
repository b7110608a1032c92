"""What the measuring scripts share: reading a data set, timing a whole job, and the CSV files of their figures."""

import csv
import json
import re
import subprocess
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

DOCS = Path(__file__).parents[1] / "docs"

Row = dict[str, Any]  # of a CSV file, by column
Manifest = dict[str, Any]  # a result's manifest.json


def read_points(folder: Path) -> np.ndarray:
    """All rows of a folder of HDF5 shards, or of Parquet shards with the column `embedding`."""
    parts = []
    for path in sorted(folder.glob("*.parquet")):
        import pyarrow.parquet

        column = pyarrow.parquet.read_table(path, columns=["embedding"])["embedding"].combine_chunks()
        parts.append(column.flatten().to_numpy().reshape(len(column), -1))
    for path in sorted(folder.glob("*.h5")):
        with h5py.File(path) as file:
            parts.append(file["points"][:])
    return np.concatenate(parts)


def read_cities(path: Path) -> np.ndarray:
    """The (n, 2) coordinates in a TSPLIB file."""
    words = path.read_text().split("NODE_COORD_SECTION")[1].replace("EOF", "").split()
    numbered = np.array(words, float).reshape(-1, 3)
    return numbered[:, 1:].copy()


def run_command(source: Path, out: Path | str, ranks: int) -> list[str]:
    return ["mpiexec", "-n", str(ranks), "mpimst", "run", str(source), "-o", str(out), "--quiet"]


def timed_run(source: Path, ranks: int, options: Sequence[str], out: Path | None = None) -> tuple[float, Manifest]:
    """The seconds from mpiexec to exit, and the manifest. The result is kept only if there is an `out`."""
    with tempfile.TemporaryDirectory() as temporary:
        out = out or Path(temporary)
        command = [*run_command(source, out, ranks), *options]
        began = time.perf_counter()
        subprocess.run(command, check=True, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL)
        seconds = time.perf_counter() - began
        return seconds, json.loads(Path(out, "manifest.json").read_text())


def least_memory(source: Path, ranks: int, options: Sequence[str] = ()) -> str:
    """The least `--memory` of that run, as its refusal of a tiny one names it."""
    with tempfile.TemporaryDirectory() as out:
        command = [*run_command(source, out, ranks), *options, "--memory", "1M"]
        refusal = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True).stderr
    named = re.search(r"Use --memory (\w+)", refusal)
    if not named:
        raise SystemExit(refusal)
    return named[1]


def read_table(path: Path) -> list[Row]:
    """The rows that `write_table` left there, if any, with every value as text."""
    if not path.exists():
        return []
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def write_table(path: Path, rows: list[Row]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, rows[0], lineterminator="\n")
        writer.writeheader()
        for row in rows:
            writer.writerow({column: as_text(value) for column, value in row.items()})


def record(path: Path, row: Row, key: Sequence[str]) -> None:
    """Print a row and put it into a table, in the place of the one that agrees with it in the columns `key`."""

    def key_of(row: Row) -> tuple[str, ...]:
        return tuple(str(as_text(row[column])) for column in key)

    print(*(f"{column}={value}" for column, value in row.items()), flush=True)
    rows = {key_of(recorded): recorded for recorded in read_table(path)}
    rows[key_of(row)] = row
    write_table(path, list(rows.values()))


def as_text(value: Any) -> Any:
    """A spreadsheet would take a folder's name that begins like this for a formula."""
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{value}"
    return value
