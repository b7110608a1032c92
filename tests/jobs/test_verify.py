import json
import shutil

import h5py
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from tests.support import DATASETS, ROOT, assert_refused, blobs, components, launch, read_result, write_shard

ROWS = np.vstack([blobs(300, 3), np.zeros((2, 3))])


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("original")
    write_shard(folder / "in.h5", ROWS, "odd name")
    launch("run", folder / "in.h5", "-o", folder / "out", "--dataset", "odd name", ranks=2)
    return folder


@pytest.fixture
def out(original, tmp_path):
    return shutil.copytree(original, tmp_path / "copy") / "out"


def verify(out, ranks=3):
    return launch("verify", out, out.parent / "in.h5", ranks=ranks)


def store(out, result):
    """Write a changed result back over the same parts."""
    done = dict.fromkeys(DATASETS, 0)
    for name in result["parts"]:
        with h5py.File(out / name, "r+") as part:
            for key in DATASETS:
                part[key][...] = result[key][done[key] : done[key] + len(part[key])]
                done[key] += len(part[key])
    (out / "manifest.json").write_text(json.dumps({k: v for k, v in result.items() if k not in DATASETS}))


@pytest.mark.parametrize("ranks", [None, 2, 5])
def test_a_whole_result_passes_on_any_ranks(out, ranks):
    done = verify(out, ranks)
    assert (done.returncode, done.stdout) == (0, f"{out} is valid: checked {', '.join(DATASETS)}, tsp/steps, view/xy\n")


@pytest.mark.parametrize(
    ("rows", "stop", "last"), [(1, "tour", "tsp/steps"), (2, "euler", "euler/arcs"), (50, "tree", "mst/weights")]
)
def test_small_and_partial_results_pass(tmp_path, rows, stop, last):
    launch("run", write_shard(tmp_path / "in.h5", ROWS[:rows]), "-o", tmp_path / "out", "--stop-after", stop, ranks=2)
    assert verify(tmp_path / "out").stdout.endswith(last + ", view/xy\n")


def test_the_stored_sample_of_format_1_passes():
    sample = ROOT / "tests/samples/format-1"
    assert launch("verify", sample, sample.with_suffix(".h5")).returncode == 0


def test_cosine_multiples_pass_at_zero_and_at_the_rounding_that_earlier_releases_stored(tmp_path):
    write_shard(tmp_path / "in.h5", np.arange(1, 40)[:, None] * [1, 2, 3, 5, 7, 11])
    out = tmp_path / "out"
    launch("run", tmp_path / "in.h5", "-o", out, "--metric", "cosine", "--neighbours", 3)
    manifest = json.loads((out / "manifest.json").read_text())
    assert (manifest["mst_weight"], manifest["tour_length"]) == (0, 0)
    assert verify(out, None).returncode == 0
    (out / "manifest.json").write_text(json.dumps(manifest | {"mst_weight": 3e-32, "tour_length": 9e-32}))
    assert verify(out, None).returncode == 0
    (out / "manifest.json").write_text(json.dumps(manifest | {"mst_weight": 1e-15}))
    assert_refused(verify(out, None), 2, "mst_weight")


def put(key, place, value):
    def change(result):
        result[key][place] = value(result[key]) if callable(value) else value

    return change


def swap_edges(result):
    for key in DATASETS[:2]:
        result[key][[200, 201]] = result[key][[201, 200]]


def close_a_cycle(result):
    """The longest edge gives way to a longer one that joins nothing new, with its true weight."""
    edges = result["mst/edges"]
    side = np.flatnonzero(components(len(ROWS), edges[:-1]) == 0)
    gaps = cdist(ROWS[side], ROWS[side])
    edges[-1], result["mst/weights"][-1] = np.sort(side[list(np.unravel_index(gaps.argmax(), gaps.shape))]), gaps.max()


def rename_in_walk(result):
    arcs = result["euler/arcs"]
    arcs[:] = np.where(arcs == 5, 6, np.where(arcs == 6, 5, arcs))


def swap_equal_points(result):
    order = result["tsp/order"]
    order[np.flatnonzero(order >= 300)] = order[order >= 300][::-1]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (put("mst/edges", (250, 1), 302), "mst/edges, row 250: is not a pair"),
        (put("mst/edges", 17, [0, 301]), "mst/weights, row 17: is not the distance"),
        (put("mst/weights", 299, lambda weights: weights[299] * (1 + 1e-7)), "mst/weights, row 299"),
        (put("mst/weights", 100, np.nan), "mst/weights, row 100"),
        (put("mst/weights", 9, lambda weights: np.nextafter(weights[9], 9)), "mst/weights has changed"),
        (swap_edges, "mst/edges, row 201: is not in order"),
        (close_a_cycle, "in 2 pieces"),
        (put("euler/arcs", (400, 1), -5), "euler/arcs, row 401: does not start"),
        (rename_in_walk, "each edge of the tree once each way"),
        (put("euler/arcs", ..., lambda arcs: np.roll(arcs, 1, axis=0)), "euler/arcs has changed"),
        (put("tsp/order", 7, 302), "tsp/order, row 7: is not a row"),
        (put("tsp/order", 280, lambda order: order[3]), "tsp/order, row 280: visits point"),
        (put("tsp/order", [10, 200], lambda order: order[[200, 10]]), "tour_length"),
        (swap_equal_points, "tsp/order has changed"),
        (lambda result: result.update(mst_weight=1.0), "mst_weight is 1.0"),
        (lambda result: result.update(n=7), "is for 7 x 3 points"),
        (lambda result: result.update(checksums={}), "damaged"),
        (lambda result: result.update(parts=result["parts"][:1]), "should have 301"),
    ],
)
def test_a_change_is_caught(out, change, words):
    result = read_result(out)
    change(result)
    store(out, result)
    assert_refused(verify(out), 2, words)


def test_a_missing_or_damaged_file_is_caught(out):
    part, whole = out / "part-00001.h5", out / "result.h5"
    with h5py.File(whole, "r+") as file:
        order = file["tsp/order"][:]
        del file["tsp/order"]
        file["tsp/order"] = order[::-1]
    assert_refused(verify(out), 2, whole, "differs from the parts")
    with h5py.File(part, "r+") as file:
        del file["euler/arcs"]
    assert_refused(verify(out), 2, part, "holds no euler/arcs")
    part.write_bytes(part.read_bytes()[:1000])
    assert_refused(verify(out), 2, part, "cannot be read")
    part.unlink()
    assert_refused(verify(out), 2, part.name, "is missing")


def test_another_input_is_caught(out):
    write_shard(out.parent / "in.h5", ROWS[::-1], "odd name")
    assert_refused(verify(out), 2, "is not the distance")


@pytest.mark.parametrize(
    ("key", "change", "words"),
    [
        ("graph/indices", lambda row: row, None),
        ("graph/indices", lambda row: [4, row[1]], "not another row"),
        ("graph/indices", lambda row: row[[0, 0]], "twice"),
        ("graph/distances", lambda row: row * 1.001, "is not the distances"),
    ],
)
def test_the_stored_neighbours_pass_and_a_change_is_caught(tmp_path, key, change, words):
    out = shutil.copytree(ROOT / "tests/samples/format-1-neighbours", tmp_path / "out")
    with h5py.File(out / "part-00001.h5", "r+") as part:
        part[key][-1] = change(part[key][-1])
    done = launch("verify", out, ROOT / "tests/samples/format-1.h5")
    if words:
        assert_refused(done, 2, f"{key}, row 4", words)
    else:
        assert done.stdout.endswith("graph/indices, graph/distances\n")
