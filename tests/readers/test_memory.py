"""Each reader states the memory that it takes beside the rows. That is held against its measured peak."""

import json
import re
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pyarrow as pa
import pytest
from scipy.sparse import csc_matrix, csr_matrix

from mpimst.base.options import Options
from mpimst.base.units import MIB
from mpimst.readers.formats import open_source
from tests.readers import files
from tests.support import ROOT, assert_refused, launch, new_machine

ROWS = np.random.default_rng(0).normal(size=(2**16, 64)).astype(np.float32)
SOME = ROWS[:3000]
DIGITS = np.random.default_rng(0).integers(10, size=(150_000, 2))  # the most values and rows for a byte of text
LONG_ROWS = np.random.default_rng(0).integers(10, 100, size=(8, 15_000))
HUGE_PAGES = {"data_page_size": 2**30, "max_rows_per_page": 2**30, "use_dictionary": False}  # as DuckDB's

# The second reading is measured, since the first loads the libraries' code.
MEASURE = """
import ctypes, sys
from pathlib import Path
from mpimst.base.options import Options
from mpimst.host.budget import Budget
from mpimst.readers.formats import open_source
from mpimst.readers.source import Piece

def read(budget):
    source = open_source(Path(sys.argv[1]), Options(), budget)
    counted = source.count(Piece())
    if source.indices is not None:
        source.indices = range(counted.lowest_index, counted.highest_index + 1)
        source.d = len(source.indices)
    for batch in source.read(Piece(), 0, counted.rows):
        batch.values.sum()
    return source.buffer

Budget(2**25, 1).tune_allocator()
read(Budget(2**32, 1))
ctypes.CDLL(None).malloc_trim(0)
budget = Budget(2**32, 1)
print(read(budget), budget.peak())
"""


def lists(rows):
    return pa.ListArray.from_arrays(np.arange(0, rows.size + 1, rows.shape[1]), rows.ravel())


def virtual(path, sources, stored_shape):
    layout = h5py.VirtualLayout((2**13, 64), ROWS.dtype)
    for number, rows in enumerate(np.split(ROWS[: 2**13], sources)):
        stored = rows.reshape(stored_shape)
        (path.parent / f"{number}.h5").write_bytes(files.hdf5({"points": stored}))
        start = number * len(rows)
        layout[start : start + len(rows)] = h5py.VirtualSource(f"{number}.h5", "points", stored.shape)
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("points", layout)


# Each gives the file's content, or writes the file itself.
WRITERS = {
    "usual.parquet": lambda _: files.parquet({"v": lists(ROWS)}),
    "pages.parquet": lambda _: files.parquet({"v": lists(ROWS)}, **HUGE_PAGES),
    "two pages.parquet": lambda _: files.parquet(
        {"v": lists(ROWS)}, compression="none", **HUGE_PAGES | {"data_page_size": 7 * MIB}
    ),
    "dictionary.parquet": lambda _: files.parquet(
        {"v": lists(ROWS[:30_000].astype("f8"))},
        dictionary_pagesize_limit=2**23,
        **HUGE_PAGES | {"use_dictionary": True},
    ),
    "text.parquet": lambda _: files.parquet({"v": [str(row) for row in ROWS[:1500].reshape(-1, 384).tolist()]}),
    "beside text.parquet": lambda _: files.parquet(
        {"v": lists(SOME), "body": [f"word {row} " * 600 for row in range(3000)]}, **HUGE_PAGES
    ),
    "groups.parquet": lambda _: files.parquet(dict(zip("abcdefgh", SOME.T, strict=False)), row_group_size=5),
    "long.parquet": lambda _: files.parquet({"v": lists(ROWS.reshape(8, -1))}),
    "plain.arrow": lambda _: files.arrow({"v": lists(ROWS)}),
    "packed.arrow": lambda _: files.arrow({"v": lists(ROWS)}, height=2**15, compression="lz4"),
    "rows.h5ad": lambda _: files.h5ad({"X": csr_matrix(ROWS[:10_000].astype("f8"))}),
    "columns.h5ad": lambda _: files.h5ad({"X": csc_matrix(ROWS[:10_000].astype("f8"))}),
    "chunks.h5": lambda _: files.hdf5({"points": ROWS}, chunks=(2**14, 64), compression="lzf"),
    "reshaped.h5": lambda path: virtual(path, 2, (-1, 8, 8)),
    "sources.h5": lambda path: virtual(path, 128, (-1, 64)),
    "a.npy": lambda _: files.npy(ROWS),
    "a.safetensors": lambda _: files.safetensors(x=("BF16", (ROWS.view("u4") >> 16).astype("u2"))),
    "digits.csv": lambda _: files.lines(DIGITS),
    "long.csv": lambda _: files.lines(LONG_ROWS),
    "vectors.csv": lambda _: files.table(enumerate(SOME.round(1).tolist())),
    "digits.jsonl": lambda _: files.json_lines(DIGITS[:20_000].tolist()),
    "long.jsonl": lambda _: files.json_lines(np.tile(LONG_ROWS / 10, 2).tolist()),
    "array.json": lambda _: json.dumps((LONG_ROWS / 10).reshape(400, -1).tolist()),
    "object.json": lambda _: json.dumps({"data": [{"x": x, "y": y} for x, y in ROWS[:5000, :2].tolist()]}),
    "long.svm": lambda _: files.libsvm(LONG_ROWS.reshape(-1, 30_000)[:2]),
}


def written(folder, name):
    content = WRITERS[name](folder / name)
    if content is not None:
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


@pytest.mark.skipif(not Path("/proc/self/clear_refs").exists(), reason="only Linux tells a peak")
@pytest.mark.parametrize("name", WRITERS)
def test_a_reader_takes_no_more_than_it_states(tmp_path, name):
    command = [sys.executable, "-c", MEASURE, written(tmp_path, name)]
    stated, peak = map(int, subprocess.check_output(command, cwd=ROOT).split())
    assert peak <= stated


def test_usual_pages_are_allowed_12_mib(tmp_path):
    assert open_source(written(tmp_path, "usual.parquet"), Options(), new_machine().budget).buffer < 12.1 * MIB


@pytest.mark.parametrize("column", ["of lists", "beside text"])
def test_large_pages_are_refused_at_once_with_a_budget_that_works(tmp_path, column):
    """They are larger than the room that a run has to look at its input."""
    if column == "of lists":
        data = {"v": lists(np.random.default_rng(0).normal(size=(2, 2**16)).repeat(40, axis=0))}
    else:
        data = {"v": lists(SOME[:300]), "body": ["word " * 50_000] * 300}
    (tmp_path / "a.parquet").write_bytes(files.parquet(data, compression="none", **HUGE_PAGES))
    run = "run", tmp_path / "a.parquet", "-o", tmp_path / "out", "--stop-after", "tree", "--memory"
    refusal = launch(*run, "40M", ranks=2)
    assert_refused(refusal, 3, "stage 'read' needs")
    done = launch(*run, re.search(r"--memory (\w+)", refusal.stderr)[1], ranks=2)
    assert done.returncode == 0, done.stderr
