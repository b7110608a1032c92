"""The cache of machine code, and what takes its place when it fails."""

import os
import subprocess
import sys

import numpy as np
import pytest

from mpimst.host.compiler import cache, library, sources
from tests.support import assert_valid, blobs, exact_weights, launch, read_result, without_flock, write_shard

# One small kernel, called for the first time under a budget that has no room to link it, let alone to compile it.
CALL = """
import numpy as np
from mpimst.geometry.forest_loops import kruskal
from mpimst.host.budget import Budget
budget = Budget(1, 1)
before = budget.need(0)
with budget.enforced():
    print("kept", kruskal(np.array([[0, 1], [1, 0], [1, 2]]), np.arange(3), np.zeros(3, int)))
assert budget.need(0) - before < 2**20 and budget.peak() < 2**20
"""

# In the builder, Numba has a version from the future, in which any use of the patches fails.
UNTESTED_NUMBA = """
import sys
if "mpimst.host.compiler.build" in sys.orig_argv:
    import numba
    from mpimst.host.compiler import patches
    numba.__version__ = "9.0.0"
    del patches._stop_at_the_ir
"""


def call(folder, first=""):
    environment = os.environ | {"XDG_CACHE_HOME": str(folder), "TMPDIR": str(folder)}
    environment["PYTHONPATH"] = os.pathsep.join([str(folder), *sys.path])
    done = subprocess.run([sys.executable, "-c", first + CALL], capture_output=True, text=True, env=environment)
    assert "kept 2" in done.stdout, done.stderr
    assert done.returncode == 0, done.stderr
    return done.stderr


@pytest.fixture
def home(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    return tmp_path / "mpimst"


def test_a_python_that_prints_harms_nothing_and_damage_is_rebuilt(tmp_path):
    (tmp_path / "sitecustomize.py").write_text("print('Welcome')")
    assert "compiling" in call(tmp_path)
    assert call(tmp_path) == ""
    (file,) = tmp_path.glob("mpimst/*kruskal*")
    file.write_bytes(file.read_bytes()[:-9])
    assert "compiling 1 kernel," in call(tmp_path)


def test_an_untested_numba_compiles_once_outside_the_budget_and_says_no_more(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(UNTESTED_NUMBA)
    assert call(tmp_path).startswith("mpimst: compiling")
    assert call(tmp_path) == ""


@pytest.mark.parametrize(
    "fault", ["import sys; sys.executable = '/bin/false'", "import llvmlite.binding as llvm; del llvm.ObjectFileRef"]
)
def test_numba_compiles_in_the_process_if_the_builder_or_the_linker_fails(tmp_path, fault):
    assert "Numba compiles them in every run" in call(tmp_path, fault)


def test_code_under_another_name_is_not_loaded(home):
    cache.write("one", b"code")
    (home / "other").write_bytes((home / "one").read_bytes())
    assert (cache.read("one"), cache.read("other")) == (b"code", None)


def test_a_cache_that_cannot_be_written_gives_way_to_a_private_one(home):
    home.touch()
    cache.write("one", b"code")
    assert cache.read("one") == b"code"
    cache.writable_folder().chmod(0o777)
    assert (cache.read("one"), cache.writable_folder()) == (None, None)


def test_a_key_follows_what_a_file_imports_and_the_versions(monkeypatch, tmp_path):
    texts = {"a": "from mpimst.x import (\n    b,\n)", "b": "from mpimst.x.c import one", "c": "", "d": ""}
    (tmp_path / "x").mkdir()
    monkeypatch.setattr(sources, "PACKAGE", tmp_path)
    monkeypatch.setattr(sources, "_read", sources._read.__wrapped__)

    def keys(**changed):
        for name, text in (texts | changed).items():
            (tmp_path / f"x/{name}.py").write_text(text)
        return np.array([sources.digest_of.__wrapped__(tmp_path / f"x/{name}.py").hex() for name in texts])

    before = keys()
    assert (keys(c="one = 1") != before).tolist() == [True, True, True, False]
    assert (keys(a="") != before).tolist() == [True, False, False, False]
    import numba

    assert numba.__version__.encode() in sources._versions()
    monkeypatch.setattr(sources, "_versions", lambda: b"newer")
    assert (keys() != before).all()


def test_a_run_compiles_only_the_variants_and_folders_that_it_needs(monkeypatch):
    wanted = [f"mpimst.{name}" for name in ("a.x_loops.f.u1", "a.x_loops.f.f4", "b.y_loops.g.")]
    others = [f"mpimst.{name}" for name in ("a.x_loops.f.f8", "a.x_loops.f.f2", "tsp.z_loops.h.")]
    monkeypatch.setattr(library, "process", library.Process(dict.fromkeys(wanted + others, b"")))
    assert library._likely_with(wanted[0]) == wanted[:1]
    library.expect(np.dtype("u1"), ["tsp"])
    assert library._likely_with(wanted[0]) == wanted


def test_ranks_share_one_build_for_a_plain_processor_without_flock(tmp_path):
    rows = blobs(3000, 37).astype(np.float16)
    run = "run", write_shard(tmp_path / "in.h5", rows), "-o", tmp_path / "out", "--overwrite"
    environment = {"XDG_CACHE_HOME": str(tmp_path), "_MPIMST_PLAIN_PROCESSOR": "1"} | without_flock(tmp_path, 524)
    first, second = (launch(*run, ranks=4, env=environment) for _ in range(2))
    assert (first.stderr.count("compiling"), second.stderr.count("compiling")) == (1, 0), first.stderr
    assert "every run" not in first.stderr
    assert not [path for unused in ("*.u1-*", "kdtree.*", "*.within.*") for path in tmp_path.glob(f"mpimst/{unused}")]
    result = read_result(tmp_path / "out")
    assert_valid(result, rows)
    assert result["mst_weight"] <= 1.002 * exact_weights(rows).sum()


def test_a_failed_build_ends_the_job_with_its_cause(tmp_path):
    (tmp_path / "numba.py").write_text("raise ImportError('Numba is broken')")
    environment = {"XDG_CACHE_HOME": str(tmp_path), "PYTHONPATH": f"{tmp_path}:{sources.PACKAGE.parent}"}
    done = launch("run", write_shard(tmp_path / "in.h5", np.eye(3)), "-o", tmp_path / "out", ranks=2, env=environment)
    assert done.returncode == 1
    assert "error: the kernels cannot be compiled (ImportError: Numba is broken)" in done.stderr
