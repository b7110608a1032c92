"""Splitting inputs over ranks, joining outputs, and plain serial answers to compare with."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
from hypothesis import given
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial.distance import pdist, squareform

from mpimst.arrays import records
from mpimst.arrays.store import RowStore
from mpimst.base.options import Options
from mpimst.base.units import GIB
from mpimst.geometry.points import Duplicates, first_equal_rows, points_of
from mpimst.host.budget import Budget
from mpimst.host.scratch import Scratch
from mpimst.host.world import world
from mpimst.mpc.machine import Machine
from mpimst.mst.graph import levels_of_edges
from mpimst.mst.weights import weigh
from mpimst.pipeline.outline import solve
from mpimst.store.result import as_stored

ROOT = Path(__file__).parents[1]
DATASETS = ("mst/edges", "mst/weights", "euler/arcs", "tsp/order")


def new_machine(limit=4 * GIB, comm=None):
    comm = comm or world()
    return Machine(comm, Budget(limit, comm.size))


def spill(machine, folder):
    """From now on the machine keeps its stores in scratch files."""
    machine.scratch = Scratch(folder)
    machine.spills = True
    return machine


def split(array, layout="even"):
    """This rank's part."""
    ranks = world().size
    weights = {
        "even": np.ones(ranks),
        "uneven": np.resize([5, 0, 1, 2], ranks),
        "one rank": np.arange(ranks) == ranks // 2,
    }[layout]
    ends = np.append(0, np.cumsum(weights) * len(array) // weights.sum()).astype(int)
    return array[ends[world().rank] : ends[world().rank + 1]].copy()


def whole(dataset):
    """An array, or all rows of a store, in the type of a result."""
    return as_stored(dataset.read()) if isinstance(dataset, RowStore) else dataset


def rejoin(array):
    return np.concatenate(world().allgather(whole(array)))


def for_all(strategy, check):
    """Hypothesis runs on rank 0, and every rank checks each of its examples."""
    if world().rank:
        while (example := world().bcast(None)) is not None:
            check(example)
        return

    @given(strategy)
    def drive(example):
        check(world().bcast(example))

    drive()
    world().bcast(None)


def once(answer):
    """Serial work that only one rank needs to do."""
    return world().bcast(None if world().rank else answer())


def solved(machine, rows, layout="even", **options):
    """The whole result of the stages on `rows`, with the totals. The tour is polished only if asked."""
    options = Options(**{"polish": 0} | options)
    arrays, totals = solve(machine, points_of(machine, machine.put_away(split(rows, layout)), options), options)
    return {key: as_stored(rejoin(array)) for key, array in arrays.items()} | totals


def duplicates_of(points):
    """Of points that are not placed, and so still have their duplicates among them."""
    first = first_equal_rows(points.machine, points)
    positions = points.positions()
    is_repeat = first != positions
    return Duplicates.of(points.machine, positions[~is_repeat], positions[is_repeat], first[is_repeat])


def with_levels(machine, edges, cells, scale):
    level = levels_of_edges(machine, edges, cells, scale)
    return records(level=level, length=edges["length"], u=edges["u"], v=edges["v"])


def blobs(n, d, clusters=8, spread=30.0, seed=0):
    random = np.random.default_rng(seed)
    return spread * random.normal(size=(clusters, d))[random.integers(clusters, size=n)] + random.normal(size=(n, d))


SMALL = blobs(200, 4)


def components(n, edges):
    """For each point, the least point of its component."""
    labels = connected_components(coo_matrix((np.ones(len(edges)), edges.T), (n, n)), directed=False)[1]
    return np.unique(labels, return_index=True)[1][labels]


def exact_weights(rows):
    """The sorted weights of SciPy's exact tree. SciPy takes 0 for no edge, so duplicates are counted apart."""
    distinct = np.unique(rows.astype(float) + 0.0, axis=0)
    graph = coo_matrix((pdist(distinct), np.triu_indices(len(distinct), 1)), (len(distinct),) * 2)
    return np.sort(np.append(minimum_spanning_tree(graph).data, np.zeros(len(rows) - len(distinct))))


def exact_edges(rows):
    """The ends of SciPy's exact tree of distinct rows."""
    return np.stack(minimum_spanning_tree(squareform(pdist(rows))).nonzero(), axis=1).astype(np.int64)


def weighed(machine, points, edges):
    return weigh(machine, points, split(records(ends=edges)))


def assert_euler_tour(arcs, edges):
    assert np.array_equal(arcs[:, 1], np.roll(arcs[:, 0], -1))
    assert sorted(arcs.tolist()) == sorted(edges.tolist() + edges[:, ::-1].tolist())


def assert_valid(result, rows):
    """Everything that the format promises of a whole result."""
    n, rows = len(rows), rows.astype(float)
    edges, weights, arcs, order = (result[key] for key in DATASETS)
    assert (edges.dtype, weights.dtype, arcs.dtype, order.dtype) == ("int64", "float64", "int64", "int64")
    assert edges.shape == (n - 1, 2)
    assert (edges[:, 0] < edges[:, 1]).all()
    assert not components(n, edges).any()
    np.testing.assert_allclose(weights, np.linalg.norm(rows[edges[:, 0]] - rows[edges[:, 1]], axis=1), rtol=1e-12)
    assert np.array_equal(np.lexsort((edges[:, 1], edges[:, 0], weights)), np.arange(n - 1))
    assert_euler_tour(arcs, edges)
    shortcut = list(dict.fromkeys(arcs[:, 0].tolist())) or [0]
    unpolished = result.get("shortcut_length", result["tour_length"])
    assert sorted(order.tolist()) == list(range(n))
    assert result["tour_length"] < unpolished or order.tolist() == shortcut
    np.testing.assert_allclose(unpolished, length_of(rows, shortcut))
    np.testing.assert_allclose(result["mst_weight"], weights.sum())
    np.testing.assert_allclose(result["tour_length"], length_of(rows, order))


def length_of(rows, order):
    return np.linalg.norm(rows[order] - rows[np.roll(order, 1)], axis=1).sum()


def write_shard(path, rows, name="points"):
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        file[name] = rows
    return path


def read_result(out):
    """The manifest and the arrays joined from the parts, which result.h5 must show too."""
    result = json.loads((out / "manifest.json").read_text())
    with h5py.File(out / "result.h5") as virtual:
        for key in filter(virtual.__contains__, DATASETS):
            parts = []
            for name in result["parts"]:
                with h5py.File(out / name) as part:
                    parts.append(part[key][:])
            result[key] = np.concatenate(parts)
            assert np.array_equal(virtual[key][:], result[key])
    return result


def launch(*arguments, ranks=None, program=("-m", "mpimst"), env=None):
    """Run the command line as a user would: under mpiexec, or alone."""
    command, environment = command_line(*arguments, ranks=ranks, program=program), os.environ | (env or {})
    return subprocess.run(command, capture_output=True, text=True, timeout=150, env=environment)


def command_line(*arguments, ranks=None, program=("-m", "mpimst")):
    home = Path(os.environ["MPI4PY_LIBMPI"]).parents[1] if "MPI4PY_LIBMPI" in os.environ else Path(sys.prefix)
    launcher = [] if ranks is None else [shutil.which("mpiexec", path=home / "bin") or "mpiexec", "-n", ranks]
    return list(map(str, [*launcher, sys.executable, *program, *arguments]))


def patched(change):
    """The command line, after `change` has run on each rank."""
    imports = """import os, resource, sys
from mpimst import cli
from mpimst.host.world import world
from mpimst.jobs import run
from mpimst.pipeline import methods, outline"""
    return "-c", f"{imports}\n{change}\nsys.exit(cli.main())"


def assert_refused(done, code, *words):
    """One error, with this exit code and these words, and no summary."""
    ours = re.sub(r"(?ms)^-{70,}\n.*?^-{70,}\n", "", done.stderr)  # Open MPI's launcher adds a box of its own
    errors = [line for line in ours.splitlines() if not line.startswith("[")]
    assert (done.returncode, len(errors), done.stdout) == (code, 1, ""), done.stderr
    for word in words:
        assert str(word) in errors[0]


def without_flock(folder, errno):
    """The environment of a process in which every `flock` fails."""
    subprocess.run(["cc", "-shared", "-fPIC", "-o", folder / "no_flock.so", ROOT / "tests/no_flock.c"], check=True)
    return {"LD_PRELOAD": str(folder / "no_flock.so"), "FLOCK_ERRNO": str(errno)}
