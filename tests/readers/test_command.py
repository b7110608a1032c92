"""Other formats from the command line: the same result, within the budget."""

import os
import re
import warnings

import hdf5plugin
import numpy as np
import pytest

import mpimst
from tests.readers.files import hdf5, lines, npy, parquet
from tests.support import DATASETS, assert_refused, blobs, launch, read_result, write_shard

ROWS = blobs(20_000, 24).astype(np.float32)
FILES = {
    "a.csv": lambda: lines(ROWS, before="é {0},").encode("cp1252"),
    "a.parquet": lambda: parquet({"vector": ROWS.tolist()}, compression="zstd"),
    "a.h5": lambda: hdf5({"points": ROWS}, **hdf5plugin.Blosc()),
}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    launch("run", write_shard(folder / "in.h5", ROWS), "-o", folder / "out", "--polish", 0, ranks=2)
    return read_result(folder / "out")


@pytest.mark.parametrize("name", FILES)
def test_the_same_result_at_the_least_budget(clean, tmp_path, name):
    source = tmp_path / f"100% é {name}"
    source.write_bytes(FILES[name]())
    run = "run", source, "-o", tmp_path / "out", "--polish", 0, "--memory"
    refusal = launch(*run, "1M", ranks=3)
    assert_refused(refusal, 3, "stage 'read' needs")
    done = launch(*run, re.search(r"--memory (\w+)", refusal.stderr)[1], ranks=3)
    assert done.returncode == 0, done.stderr
    result = read_result(tmp_path / "out")
    assert all(np.array_equal(result[key], clean[key]) for key in DATASETS)


def test_the_summary_names_the_columns_and_verify_reads_the_same(tmp_path):
    source = tmp_path / os.fsdecode(b"\xff.csv")
    source.write_text("größe,y,z\n0,0,7\n3,4,1\n")
    ascii_only = {"PYTHONIOENCODING": "ascii"}
    done = launch("run", source, "-o", tmp_path / "out", "--columns", "0,y", "--quiet", ranks=3, env=ascii_only)
    assert "coordinates from columns 'gr\\xf6\\xdfe', 'y'; left out column 'z'" in done.stdout
    assert read_result(tmp_path / "out")["mst/weights"].tolist() == [5]
    assert launch("verify", tmp_path / "out", source).returncode == 0


@pytest.mark.parametrize(
    ("name", "module", "words"),
    [("a.parquet", "pyarrow", "is Parquet, which needs"), ("a.h5", "hdf5plugin", "filter 32001 (blosc), which needs")],
)
def test_a_missing_extra_is_named(tmp_path, name, module, words):
    (tmp_path / name).write_bytes(FILES[name]())
    program = "-c", f"import sys\nsys.modules['{module}'] = None\nfrom mpimst import cli\nsys.exit(cli.main())"
    done = launch("run", tmp_path / name, "-o", tmp_path / "out", ranks=2, program=program)
    assert_refused(done, 2, words, f"pip install {module}")


def test_no_rows_a_pipe_and_an_endless_line(tmp_path):
    (tmp_path / "empty.npy").write_bytes(npy(ROWS[:0]))
    os.mkfifo(tmp_path / "pipe.csv")
    (tmp_path / "long.csv").write_bytes(b"1," * 2**24)
    for name, words in (("empty.npy", "no rows"), ("pipe.csv", "not a regular file"), ("long.csv", "limit of 4.0 MiB")):
        assert_refused(
            launch("run", tmp_path / name, "-o", tmp_path / "out", "--memory", "30M", ranks=2), 2, name, words
        )
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("ranks", [None, 2])
def test_solve_warns_of_a_files_columns_that_it_leaves_out(tmp_path, ranks):
    (tmp_path / "in.csv").write_text("town,x,y\nAsh,0,0\nElm,3,4\n")
    with pytest.warns(UserWarning, match="left out column 'town'"):
        assert mpimst.solve(tmp_path / "in.csv", ranks=ranks).weights.tolist() == [5]
    with warnings.catch_warnings(action="error"):
        mpimst.solve(tmp_path / "in.csv", columns="x,y")
