"""`--paper`: each step of the theorem's algorithm is seen to act, and nothing takes its place."""

import json
from dataclasses import asdict
from types import SimpleNamespace

import numpy as np
import pytest

import mpimst
from mpimst.base.errors import InputError
from mpimst.base.options import Options
from mpimst.euler import doubling, tour
from mpimst.mst import candidates, hierarchy
from mpimst.pipeline import methods, outline
from tests.support import (
    assert_refused,
    assert_valid,
    blobs,
    exact_weights,
    launch,
    new_machine,
    rejoin,
    solved,
    write_shard,
)


def many_scales():
    """A random walk whose steps span 2^22, so that Part 1 has edges below the top checkpoint."""
    random = np.random.default_rng(5)
    scale = np.repeat(2.0 ** random.uniform(-22, 0, 40), 30)
    return random.permutation(np.cumsum(scale[:, None] * random.normal(size=(len(scale), 8)), axis=0))


ROWS = many_scales()
SWAPPED_IN = [
    (outline, "ivf_spanner"),
    (outline, "kd_spanner"),
    (outline, "polished"),
    (methods, "spanning_forest"),
    (hierarchy, "components"),
    (hierarchy, "forest_edges"),
    (tour, "positions_by_clusters"),
    (tour, "positions_by_ranking"),
]


def watched_run(**options):
    """The result and the stages, and the arguments and value of each call of the algorithm's steps."""
    calls = {}

    def watch(module, name):
        original = getattr(module, name)

        def watched(*arguments, **keywords):
            value = original(*arguments, **keywords)
            calls.setdefault(name, []).append(SimpleNamespace(arguments=arguments, value=value))
            return value

        patch.setattr(module, name, watched)

    machine = new_machine()
    with pytest.MonkeyPatch.context() as patch:
        for module, name in SWAPPED_IN:
            patch.setattr(module, name, None)  # so that a call fails
        watch(candidates, "quadtree")
        watch(candidates, "lsh_spanner")
        watch(hierarchy, "compress")
        watch(hierarchy, "reduce_by_key")  # the over-merging
        watch(methods, "part_3")
        watch(tour, "first_tours")
        watch(doubling, "join")
        result = solved(machine, ROWS, paper=True, epsilon=0.02, **options)
    return SimpleNamespace(result=result, stages=[stage.name for stage in machine.ledger.stages], **calls)


@pytest.fixture(scope="module")
def run():
    return watched_run()


@pytest.mark.mpi
def test_the_stages_are_the_theorems_and_end_with_the_plain_shortcut(run):
    assert run.stages[2:-1] == [
        "quadtree",
        "spanner",
        "part 1",
        "part 2",
        "part 3",
        "weights",
        "euler tour",
        "tsp tour",
        "estimate",  # of the tree's excess, which changes nothing
    ]
    assert_valid(run.result, ROWS)
    assert run.result["tsp/order"].tolist() == list(dict.fromkeys(run.result["euler/arcs"][:, 0].tolist()))
    assert run.result["mst_weight"] < 1.5 * exact_weights(ROWS).sum()


@pytest.mark.mpi
def test_the_hashes_work_in_the_cells_of_a_quadtree_that_divides_the_points(run):
    merges = rejoin(run.quadtree[0].value)
    below_root = merges[merges["level"] < merges["level"].max()]
    assert len(set(below_root["leader"])) > 1
    cells = run.lsh_spanner[0].arguments[4]
    assert sorted(rejoin(cells.names)) == sorted(merges["name"])


@pytest.mark.mpi
def test_all_six_phases_compress_within_the_analysiss_limit(run):
    assert [call.arguments[4] for call in run.compress] == [160] * 6
    assert all(len(rejoin(call.value.followed)) for call in run.compress)
    assert all(call.value.finished for call in run.compress)


@pytest.mark.mpi
def test_the_joins_run_on_part_3s_own_levels(run):
    layers = run.part_3[0].value.layers
    assert run.first_tours[0].arguments[3] is layers
    assert layers.depth >= len(set(rejoin(run.compress[-1].value.followed)["level"])) > 16
    assert len(run.join) == (layers.depth - 1).bit_length()


@pytest.mark.mpi
def test_phases_that_reach_the_limit_over_merge_and_close_with_stars(run):
    cut_short = watched_run(steps=1)
    assert_valid(cut_short.result, ROWS)
    assert len(cut_short.reduce_by_key) == 5  # Part 1, and the four phases of Part 2
    for call in cut_short.reduce_by_key:
        names = call.arguments[2]
        assert rejoin(call.value != names).any()
    assert len(rejoin(cut_short.compress[-1].value.followed)) < len(ROWS) - 1
    assert cut_short.result["mst_weight"] > run.result["mst_weight"]


@pytest.mark.mpi
def test_neither_the_shortcuts_nor_the_neighbours_change_the_tree(run, machine):
    for options in ({"spanner": "lsh"}, {"paper": True, "neighbours": 3}):
        other = solved(machine, ROWS, epsilon=0.02, stop_after="tree", **options)
        assert np.array_equal(other["mst/edges"], run.result["mst/edges"])


@pytest.mark.parametrize(
    "choice",
    [
        {"method": "boruvka"},
        {"spanner": "cells"},
        {"euler": "ranking"},
        {"polish": 1},
        {"min_samples": 5},
        {"effort": 3},
    ],
    ids=str,
)
def test_an_option_that_contradicts_it_is_refused(choice):
    with pytest.raises(InputError, match=r"^--[a-z-]+ \w+ contradicts --paper"):
        mpimst.solve(ROWS, paper=True, **choice)


def test_other_options_go_with_it_and_it_is_a_boolean():
    options = Options(paper=np.True_, epsilon=0.2, steps=9, seed=1, metric="cosine", stop_after="tree", audit=5)
    assert (options.spanner, options.polish, options.steps) == ("lsh", 0, 9)
    assert Options(**json.loads(json.dumps(asdict(options)))) == options
    with pytest.raises(InputError, match="must be True or False"):
        Options(paper="no")


def test_the_command_line_records_resumes_and_verifies_it(tmp_path):
    source = write_shard(tmp_path / "in.h5", blobs(300, 8))
    out = tmp_path / "out"
    assert_refused(launch("run", source, "-o", out, "--paper", "--polish", 1), 2, "--polish 1 contradicts --paper")
    done = launch("run", source, "-o", out, "--paper", ranks=2)
    assert done.returncode == 0, done.stderr
    manifest = mpimst.load(out).manifest
    assert (manifest["paper"], manifest["spanner"], manifest["polish"]) == (True, "lsh", 0)
    assert launch("verify", out, source).returncode == 0
    assert mpimst.solve(source, out=out, resume=True, paper=True).manifest == manifest
    with pytest.raises(InputError, match="its result was made with --paper"):
        mpimst.solve(source, out=out, resume=True, spanner="lsh", polish=0)


def test_verify_refuses_a_polished_tour_that_claims_to_be_the_papers(tmp_path):
    source = write_shard(tmp_path / "in.h5", blobs(300, 8))
    manifest = mpimst.solve(source, out=tmp_path / "out").manifest
    (tmp_path / "out/manifest.json").write_text(json.dumps({**manifest, "paper": True}))
    assert_refused(launch("verify", tmp_path / "out", source, ranks=2), 2, "is not the shortcut of euler/arcs")
