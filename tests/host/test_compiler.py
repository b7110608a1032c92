"""Calling a kernel, the check of its indices, and when the builder may patch Numba."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest

from mpimst.host.compiler.declare import Int64s1D, kernel

# Each branch reads or writes as far as it may when `beyond` is 0, and one element further when it is 1.
EDGES = """
import numpy as np
from mpimst.host.compiler.declare import UInt8s2D, Float64s1D, Int32s1D, Int32s2D, helper, kernel
from mpimst.host.compiler.vectors import WIDTH, load_whole, load_word, multiply_tile, spread, store_whole, total

@helper
def element(row, at):
    return row[at]

@kernel
def touch(how: int, beyond: int, row: Float64s1D, data: UInt8s2D, tile: Int32s2D, starts: Int32s1D) -> None:
    if how == 0:
        row[0] = element(row, len(row) - 1 + beyond)
    elif how == 1:
        row[0] = total(load_whole(row, len(row) - WIDTH + beyond, np.float64))
    elif how == 2:
        store_whole(row, -beyond, spread(1.0))
    elif how == 3:
        row[0] = load_word(data[0], beyond)
    else:
        multiply_tile(tile, tile, starts, tile, beyond, 0)

def call(how, beyond):
    touch(how, beyond, np.zeros(20), np.zeros((1, 8), "u1"), np.zeros((8, 32), "i4"), np.zeros(8, "i4"))
"""


@kernel
def count(values: Int64s1D) -> int:
    return len(values)


@pytest.mark.parametrize("wrong", [np.zeros(4, np.int32), np.zeros(8, np.int64)[::2], np.zeros((4, 1), np.int64)])
def test_a_kernel_refuses_an_array_of_another_layout(wrong):
    with pytest.raises(TypeError):
        count(wrong)


def test_checked_bounds_end_the_process_at_the_first_element_outside(tmp_path):
    (tmp_path / "edges.py").write_text(EDGES)
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "_MPIMST_CHECK_BOUNDS": "1"}
    environment["PYTHONPATH"] = os.pathsep.join([str(tmp_path), *sys.path])
    for how in range(5):
        program = f"import edges; edges.call({how}, 0); print('inside', flush=True); edges.call({how}, 1)"
        command = [sys.executable, "-c", program]
        done = subprocess.run(command, capture_output=True, text=True, env=environment, cwd=tmp_path)
        assert done.stdout == "inside\n", done.stderr
        assert -done.returncode in (signal.SIGILL, signal.SIGTRAP), (how, done.stderr)


@pytest.mark.parametrize(("version", "is_patched"), [("0.68.1", True), ("0.68.99", False), ("0.61.0", False)])
def test_numba_is_patched_only_on_a_tested_version(monkeypatch, version, is_patched):
    import numba

    from mpimst.host.compiler import patches

    calls = []
    monkeypatch.delenv("_MPIMST_PUBLIC_NUMBA", raising=False)
    monkeypatch.setattr(numba, "__version__", version)
    monkeypatch.setattr(patches, "_stop_at_the_ir", lambda: calls.append("patched"))
    patches.prepare_numba()
    assert bool(calls) == is_patched
    assert bool(patches.private_options()) == is_patched
