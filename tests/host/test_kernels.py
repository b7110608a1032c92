"""Every kernel, in whole jobs on two ranks: with a check on every index, and from another version or path of Numba.

The tests name no kernel. A new one fails them until one of `JOBS` calls it.
"""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

import mpimst
from tests.support import blobs, command_line

pytestmark = pytest.mark.timeout(900)  # they compile, unless the cache has their kernels

CHECKED = {"_MPIMST_CHECK_BOUNDS": "1", "PYTHONFAULTHANDLER": "1"}  # which prints the line that called the kernel

# No size is a multiple of a vector's or a tile's. All are float32, so that few variants have to be compiled.
INPUTS = {
    "high": blobs(5003, 37),
    "wide": blobs(1003, 515),
    "small": blobs(301, 19),
    "plane": blobs(2003, 2),
}
JOBS = [
    "run {folder}/high.npy -o {folder}/high --neighbours 7",
    "cluster {folder}/high --linkage average -o {folder}/average.npy",
    "cluster {folder}/high --min-cluster-size 5 -o {folder}/dense.npy",
    "report {folder}/high -o {folder}/report.html",
    "run {folder}/wide.npy -o {folder}/wide --stop-after tree",
    "run {folder}/small.npy -o {folder}/exact --method exact --metric cosine",
    "run {folder}/small.npy -o {folder}/lsh --spanner lsh",
    "run {folder}/plane.npy -o {folder}/plane --min-samples 3",
    "dedup {folder}/high.npy -o {folder}/near.npy --distance 6.5",
]

# The command line, which adds the symbol of each kernel to the file $CALLED at its first call.
RECORDING = """
import os, sys
from mpimst import cli
from mpimst.host.compiler import library

if "report" in sys.argv:  # so that a small input has more nodes than the map has groups
    from mpimst.cluster import layers
    layers.MOST_GROUPS = 1000

def link(symbol, code, link=library.link):
    with open(os.environ["CALLED"], "a") as file:
        print(symbol, file=file)
    return link(symbol, code)

library.link = link
sys.exit(cli.main())
"""

# No command searches a fitted model, so this takes the command line's place in one more job.
NEW_ROWS = """
import numpy as np, mpimst
from mpimst.api import ivf
rows = np.load(sys.argv[1])
index = ivf.inverted_file(rows, mpimst.load(sys.argv[2]).neighbours[0], 5, ivf.Options())
np.save(sys.argv[3], index.nearest(rows, rows[:99] + 1, 5))
"""


def run(command, env):
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | env)
    assert done.returncode == 0, f"{command}\n{done.stderr}"
    return done


def kernel_of(symbol):
    return symbol.rpartition(".")[0]


def run_jobs(folder, env, python=sys.executable):
    """Returns the kernels that no job called."""
    # In a process of its own, which has none of the kernels that tests declare.
    listing = "from mpimst.host.compiler import build; print(*build.all_symbols())"
    symbols = run([python, "-c", listing], env).stdout.split()
    assert symbols
    # One build for most of them is quicker than one in each job.
    likely = [symbol for symbol in symbols if symbol.endswith((".", ".f4"))]
    run([python, "-m", "mpimst.host.compiler.build", *likely], env)

    folder.mkdir(exist_ok=True)
    for name, rows in INPUTS.items():
        np.save(folder / f"{name}.npy", rows.astype(np.float32))
    called = folder / "called.txt"
    for job in JOBS:
        arguments = [word.format(folder=folder) for word in job.split()]
        command = command_line(*arguments, ranks=2, program=("-c", RECORDING))
        command[command.index(sys.executable)] = python
        done = run(command, env | {"CALLED": str(called)})
        assert "in every run" not in done.stderr
    script = RECORDING.replace("sys.exit(cli.main())", NEW_ROWS)
    run([python, "-c", script, folder / "high.npy", folder / "high", folder / "new.npy"], env | {"CALLED": str(called)})
    return set(map(kernel_of, symbols)) - set(map(kernel_of, called.read_text().split()))


def checksums_in(folder):
    return {path.parent.name: json.loads(path.read_text())["checksums"] for path in folder.glob("*/manifest.json")}


def test_every_kernel_is_called_and_stays_within_its_arrays(tmp_path):
    assert run_jobs(tmp_path, CHECKED) == set()


def test_another_numba_gives_the_same_results(tmp_path):
    usual_python = os.environ.get("MPIMST_TEST_USUAL_PYTHON")
    if not usual_python:
        pytest.skip("scripts/test_numba runs this")
    assert run_jobs(tmp_path / "other", {}) == set()
    run_jobs(tmp_path / "usual", {"_MPIMST_PUBLIC_NUMBA": ""}, usual_python)
    other, usual = checksums_in(tmp_path / "other"), checksums_in(tmp_path / "usual")
    # Under the cosine a kernel measures the weights, and each version of LLVM regroups its sums in its own way.
    for key in ("mst/weights", "tsp/steps"):
        del other["exact"][key], usual["exact"][key]
    weights = (mpimst.load(tmp_path / name / "exact").weights for name in ("other", "usual"))
    np.testing.assert_allclose(*weights, rtol=16 * np.finfo(np.float64).eps)
    assert other == usual
    for labels in ("average.npy", "dense.npy", "near.npy", "new.npy"):
        np.testing.assert_array_equal(np.load(tmp_path / "other" / labels), np.load(tmp_path / "usual" / labels))
