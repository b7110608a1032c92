"""From a stored result to the files that other tools take. To be called inside `machine.agreed`."""

from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from mpimst.arrays import Array
from mpimst.base.errors import InputError
from mpimst.cluster.labels import Cut, labels
from mpimst.cluster.linkage import LINKAGE, linkage
from mpimst.cluster.sizes import Sizes, sizes_of
from mpimst.jobs.admission import admit_result, admit_whole
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.store.export import TABLES, Layout, new_file, write_blocks, write_table
from mpimst.store.manifest import DISTANCES, EDGES, INDICES, NODES, ORDER, WEIGHTS, require_neighbours
from mpimst.store.stored import READING_BYTES, Stored

_SIZES_SHOWN = 20
_COLUMNS = {
    "tree": ["u", "v", "weight"],
    "linkage": ["a", "b", "weight", "size"],
    "tour": ["row"],
    "neighbours": ["u", "v", "weight"],
}


def export(machine: Machine, folder: Path, what: str, path: Path) -> int:
    """Write `what` of a result, which is a key of _COLUMNS, to the file `path`. Returns the count of its rows."""
    suffixes = (*TABLES, ".tour") if what == "tour" else TABLES
    with new_file(machine, path, suffixes) as file, machine.stage("export"):
        stored = Stored(machine, folder)
        if what == "neighbours":
            return _write_neighbours(stored, file, path.suffix)
        if what == "tour":
            rows = _tour(stored, as_nodes=path.suffix.lower() == ".tour")
        elif what == "tree":
            rows = _tree(stored)
        else:
            rows = _linkage(stored)
        write_table(machine, file, path.suffix, what, rows, _COLUMNS[what])
        return int(machine.each(len(rows)).sum())


def _tree(stored: Stored) -> Array:
    admit_result(stored.machine, stored.n, READING_BYTES)
    return np.column_stack([stored.checked(EDGES), stored.checked(WEIGHTS)])


def _linkage(stored: Stored) -> Array:
    admit_whole(stored.machine, stored.n, LINKAGE)
    return linkage(stored.machine, stored.checked(EDGES), stored.checked(WEIGHTS))


def _tour(stored: Stored, as_nodes: bool) -> Array:
    admit_result(stored.machine, stored.n, READING_BYTES)
    if ORDER not in stored.layouts:
        raise InputError(f"{stored.folder}: holds no tour, since its run had --stop-after")
    rows = stored.checked(ORDER)
    if not as_nodes:
        return rows
    if NODES in stored.layouts:
        return Distributed(stored.machine, stored.checked(NODES)).take(rows)
    return rows + 1  # TSPLIB numbers its nodes from 1


def _write_neighbours(stored: Stored, file: BinaryIO, suffix: str) -> int:
    """As edges: each row's K in turn, nearest first. Rank 0 has to write them all, so it reads them by itself."""
    machine = stored.machine
    require_neighbours(stored.manifest, "this export")
    admit_result(machine, stored.n, 0)
    layout = Layout(stored.n * int(stored.manifest["neighbours"]), np.empty((0, 3)))
    if machine.rank == 0:
        blocks = _neighbour_edges(Stored(machine.alone(), stored.folder), machine)
        write_blocks(machine, file, suffix, "neighbours", layout, blocks, _COLUMNS["neighbours"])
    return layout.length


def _neighbour_edges(whole: Stored, machine: Machine) -> Iterator[Array]:
    row = 0
    # Both have rows of one size, so their blocks match. Being strict, `zip` also runs both to their checksums.
    for others, distances in zip(whole.checked_blocks(INDICES), whole.checked_blocks(DISTANCES), strict=True):
        machine.heed_signals()
        edges = np.empty((*others.shape, 3))
        edges[..., 0] = np.arange(row, row + len(others))[:, None]
        edges[..., 1] = others
        edges[..., 2] = distances
        row += len(others)
        yield edges.reshape(-1, 3)
        del edges


def cluster(machine: Machine, folder: Path, cut: Cut, path: Path) -> Sizes:
    """Write each input row's label under `cut` to the file `path`. Returns the sizes of the clusters."""
    with new_file(machine, path, TABLES) as file, machine.stage("cluster"):
        stored = Stored(machine, folder)
        cut.check(stored.manifest)
        admit_result(machine, stored.n, cut.bytes_for_a_point(stored.manifest), spilled=cut.bytes_with_scratch())
        found = labels(machine, stored.manifest, stored, cut)
        write_table(machine, file, path.suffix, "labels", found, ["label"])
        return sizes_of(machine, found, _SIZES_SHOWN)
