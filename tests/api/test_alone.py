"""The Python interface, with no launcher."""

import doctest
import importlib.util
import inspect
import json
import re
import shutil
from dataclasses import asdict

import h5py
import numpy as np
import pytest
from sklearn.cluster import DBSCAN
from sklearn.metrics import adjusted_rand_score

import mpimst
from mpimst.base.options import Options
from mpimst.jobs.summary import headlines
from tests.support import ROOT, SMALL, launch, read_result


def test_the_public_names():
    errors = {"BudgetError", "InputError", "MpimstError"}
    assert set(mpimst.__all__) == errors | {"Result", "__version__", "deduplicate", "load", "solve"}
    assert all(hasattr(mpimst, name) for name in mpimst.__all__)
    defaults = {name: parameter.default for name, parameter in inspect.signature(mpimst.solve).parameters.items()}
    assert asdict(Options()).items() <= defaults.items()


@pytest.mark.each_mpi
def test_arrays_paths_and_new_processes_agree_with_the_command(small, tmp_path):
    launch("run", small, "-o", tmp_path / "out", "--seed", 3, "--polish", 0)
    wanted, options = read_result(tmp_path / "out"), {"seed": np.int64(3), "polish": 0}
    sources = SMALL.tolist(), np.asfortranarray(SMALL.astype(">f8")), str(small), [small]
    results = [mpimst.solve(source, **options) for source in sources]
    for result in (*results, mpimst.solve(SMALL, ranks=2, **options), mpimst.load(tmp_path / "out")):
        found = {"mst/edges": result.edges, "mst/weights": result.weights, "euler/arcs": result.euler}
        assert all(np.array_equal(wanted[key], array) for key, array in (found | {"tsp/order": result.tour}).items())
        assert json.loads(json.dumps(result.manifest))["seed"] == 3
    with pytest.raises(mpimst.BudgetError, match="Use --memory"):
        mpimst.solve(small, ranks=2, memory="1M")


@pytest.mark.parametrize("name", [*sorted(set(mpimst.__all__) - {"__version__"}), "AverageLinkage", "HDBSCAN"])
def test_all_that_is_public_has_an_example_that_runs(name):
    public = getattr(mpimst, name)
    members = [member for key, member in inspect.getmembers(public, inspect.isfunction) if not key.startswith("_")]
    for item in [public, *(member for member in members if member.__module__.startswith("mpimst"))]:
        examples = doctest.DocTestParser().get_doctest(item.__doc__, {}, item.__qualname__, None, None)
        outcome = doctest.DocTestRunner(verbose=False).run(examples)
        assert outcome.attempted, f"{item.__qualname__} has no example"
        assert not outcome.failed


def test_neighbors_is_another_spelling():
    result = mpimst.solve([[0], [1], [5]], neighbors=2, stop_after="tree")
    assert result.neighbours[0].tolist() == [[1, 2], [0, 2], [1, 0]]


def test_ranks_of_minus_one_are_the_usable_cores(monkeypatch):
    monkeypatch.setattr("mpimst.api.arguments.usable_cores", lambda: 3)
    assert mpimst.solve(SMALL, ranks=-1, stop_after="tree").manifest["ranks"] == 3


def test_the_callers_array_is_left_alone():
    rows = np.array([[5, 2**62], [1, 2**62 + 3]])
    assert mpimst.solve(rows).weights.tolist() == [5]
    assert rows.tolist() == [[5, 2**62], [1, 2**62 + 3]]


def test_the_sparse_array_keeps_edges_of_no_length():
    from scipy.sparse.csgraph import connected_components

    tree = mpimst.solve([[0, 0], [3, 4], [0, 0]], stop_after="tree").to_sparse()
    assert (tree.shape, sorted(tree.data), connected_components(tree)[0]) == ((3, 3), [0, 5], 1)


@pytest.mark.parametrize(
    ("points", "options", "words"),
    [
        ([], {}, "no rows"),
        ([1, 2], {}, r"shape \(2,\)"),
        ([[1], [2, 3]], {}, "not an array"),
        (np.ma.masked_equal([[1], [2]], 2), {}, "masked"),
        ([[1j]], {}, "complex"),
        ([[1, 1], [0, -0.0]], {"metric": "cosine"}, "row 1 is a zero vector"),
        (SMALL, {"metric": "l1"}, "'euclidean' or 'cosine'"),
        (SMALL, {"seed": 1.5}, "whole number"),
        (SMALL, {"min_samples": 201}, "only 200 points"),
        (SMALL, {"columns": "0-1"}, "is for files"),
        (SMALL, {"resume": True}, "need out"),
        (SMALL, {"neighbours": 3, "neighbors": 3}, "only one"),
        (SMALL, {"ranks": 0}, "ranks is 0"),
        (SMALL, {"ranks": -2}, "or -1 for all"),
        (SMALL, {"comm": 2}, "intracommunicator"),
        ("nowhere.h5", {}, "nowhere.h5"),
    ],
)
def test_bad_arguments(points, options, words):
    with pytest.raises(mpimst.InputError, match=words):
        mpimst.solve(points, **options)


def test_the_stored_result_loads_without_mpi_and_damage_is_noticed(tmp_path):
    out = shutil.copytree(ROOT / "tests/samples/format-1", tmp_path / "out")
    script = "import sys, mpimst; print(mpimst.load(sys.argv[1]).weights.sum(), 'mpi4py' in sys.modules)"
    assert launch(out, program=("-c", script)).stdout == "17.0 False\n"
    with h5py.File(out / "part-00000.h5", "r+") as part:
        part["mst/weights"][0] += 1
    with pytest.raises(mpimst.InputError, match="mst/weights has changed"):
        mpimst.load(out)
    with h5py.File(out / "part-00000.h5", "r+") as part:
        edges = part.pop("mst/edges")
        part["mst/edges"] = edges[1:]
    with pytest.raises(mpimst.InputError, match="rows, and should have"):
        mpimst.load(out)


def test_the_stored_result_with_every_dataset():
    out = ROOT / "tests/samples/format-1-whole"
    result = mpimst.load(out)
    assert (result.weights.tolist(), sorted(result.tour)) == ([0, 3, 4, 10], [0, 1, 2, 3, 4])
    assert result.labels(k=2).tolist() == [0, 0, 0, 0, 1]
    assert launch("verify", out, out.with_name("format-1.h5")).stdout.endswith("view/xy\n")


def test_the_worked_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = (ROOT / "docs/example.md").read_text(), {}
    for code in re.findall(r"(?s)```python\n(.*?)```", text):
        if "import umap" not in code or importlib.util.find_spec("umap"):
            exec(code, names)
    assert names["agreement"] > 0.8
    assert names["changes"] < 100
    assert adjusted_rand_score(names["dense"], DBSCAN(0.05, metric="cosine").fit_predict(names["vectors"])) > 0.9
    commands = re.findall(r"(?m)^mpimst (.*)", text)
    assert [launch(*command.split()).returncode for command in commands] == [0, 0, 0]
    assert np.array_equal(np.loadtxt("labels.csv", skiprows=1), names["labels"])


def test_a_search_that_stops_at_its_cap_names_the_option_to_raise(monkeypatch):
    monkeypatch.setattr("mpimst.spanner.tuning.Tuning.max_probes", 2)
    monkeypatch.setattr("mpimst.spanner.tuning.Tuning.min_probes", 2)
    with pytest.warns(UserWarning, match="stopped at its cap.*Raise --effort from 2"):
        result = mpimst.solve(np.random.default_rng(0).normal(size=(10_000, 24)), stop_after="tree")
    assert "Raise --effort" in headlines(result.manifest)["warning"]
