"""What the measuring scripts share: reading a data set, and timing a whole job."""

import csv
import json
import subprocess
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

Row = dict[str, Any]


def read_points(folder: Path) -> np.ndarray:
    parts = []
    for path in sorted(folder.glob("*.h5")):
        with h5py.File(path) as file:
            parts.append(file["points"][:])
    return np.concatenate(parts)


def read_cities(path: Path) -> np.ndarray:
    words = path.read_text().split("NODE_COORD_SECTION")[1].replace("EOF", "").split()
    return np.array(words, float).reshape(-1, 3)[:, 1:].copy()


def timed_run(source: Path, ranks: int, options: Sequence[str]) -> tuple[float, Row]:
    """The seconds from mpiexec to exit, and the manifest."""
    with tempfile.TemporaryDirectory() as out:
        command = ["mpiexec", "-n", str(ranks), "mpimst", "run", str(source), "-o", out, "--quiet", *options]
        began = time.perf_counter()
        subprocess.run(command, check=True, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL)
        return time.perf_counter() - began, json.loads(Path(out, "manifest.json").read_text())


def read_table(path: Path) -> list[Row]:
    """The rows that `write_table` left there, if any, with every value as text."""
    return list(csv.DictReader(path.read_text().splitlines())) if path.exists() else []


def write_table(path: Path, rows: list[Row]) -> None:
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0], lineterminator="\n")
        writer.writeheader()
        writer.writerows({key: as_text(value) for key, value in row.items()} for row in rows)


def as_text(value: Any) -> Any:
    """A spreadsheet would take a folder's name that begins like this for a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value
