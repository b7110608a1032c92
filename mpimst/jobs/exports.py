"""From a stored result to the files that other tools take. To be called inside `machine.agreed`."""

from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from mpimst.arrays import Array, Floats, Ints
from mpimst.base.errors import InputError
from mpimst.cluster.labels import Cut, labels
from mpimst.cluster.linkage import LINKAGE, linkage
from mpimst.cluster.sizes import Sizes, sizes_of
from mpimst.jobs import table_exports as tables
from mpimst.jobs.admission import admit_result, admit_whole
from mpimst.jobs.topic_exports import rows_table, topics_table
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.scatter import in_order
from mpimst.mpc.shares import own_range
from mpimst.store.export import TABLES, Layout, new_file, write_blocks, write_table
from mpimst.store.manifest import DISTANCES, EDGES, INDICES, KEPT, NODES, ORDER, STEPS, WEIGHTS, require_neighbours
from mpimst.store.stored import READING_BYTES, Stored
from mpimst.tables.output import needs_arrow, new_table

_SIZES_SHOWN = 20
_BYTES_FOR_A_NEIGHBOUR = 16  # its index and its distance
_BYTES_TO_JOIN = 16  # for a point: the size of its kept values, in pieces and joined
_COLUMNS = {
    "tree": ["u", "v", "weight"],
    "linkage": ["a", "b", "weight", "size"],
    "tour": ["row"],
    "neighbours": ["u", "v", "weight"],
}


def export_topics(machine: Machine, folder: Path, what: str, path: Path, words: str | None) -> int:
    """Write the "rows" or the "topics" of a result to the file `path`. Returns the count of its rows."""
    stored = Stored(machine, folder)
    if not needs_arrow(path, has_kept=True):
        raise InputError(f"{path}: has no place for lists, which the {what} have. Write .parquet or .csv")
    with new_table(machine, path) as table:
        kept = tables.kept_columns(stored)
        if kept and what == "rows":
            table.require_types(kept.schema)
        found = rows_table(stored, kept) if what == "rows" else topics_table(stored, kept, words)
        with machine.stage("export"):
            return table.write(*found)


def export(machine: Machine, folder: Path, what: str, path: Path, opens_tour: bool = False) -> int:
    """Write `what` of a result, which is a key of _COLUMNS, to the file `path`. Returns the count of its rows."""
    stored = Stored(machine, folder)
    if needs_arrow(path, has_kept=KEPT in stored.manifest and what != "linkage"):
        with new_table(machine, path) as table, machine.stage("export"):
            return table.write(*_as_table(stored, what, opens_tour))

    suffixes = (*TABLES, ".tour") if what == "tour" else TABLES
    with new_file(machine, path, suffixes) as file, machine.stage("export"):
        if what == "neighbours":
            return _write_neighbours(stored, file, path.suffix)
        if what == "tour":
            rows, _ = _tour(stored, opens_tour, with_steps=False)
            if path.suffix.lower() == ".tour":
                rows = _as_nodes(stored, rows)
        elif what == "tree":
            rows = np.column_stack(_tree(stored))
        else:
            rows = _linkage(stored)
        write_table(machine, file, path.suffix, what, rows, _COLUMNS[what])
        return int(machine.each(len(rows)).sum())


def _as_table(stored: Stored, what: str, opens_tour: bool) -> tables.Table:
    if what == "linkage":
        return tables.linkage_table(_linkage(stored))
    kept = tables.kept_columns(stored)
    if what == "tour":
        return tables.tour_table(stored, kept, *_tour(stored, opens_tour, with_steps=True))
    if what == "tree":
        return tables.tree_table(stored, kept, *_tree(stored))
    require_neighbours(stored.manifest, "this export")
    lists = _BYTES_FOR_A_NEIGHBOUR * int(stored.manifest["neighbours"])
    admit_result(stored.machine, stored.n, _BYTES_TO_JOIN + lists, spilled=_BYTES_TO_JOIN)
    return tables.neighbours_table(stored, kept)


def _tree(stored: Stored) -> tuple[Ints, Floats]:
    admit_result(stored.machine, stored.n, READING_BYTES)
    return stored.checked(EDGES), stored.checked(WEIGHTS)


def _linkage(stored: Stored) -> Array:
    admit_whole(stored.machine, stored.n, LINKAGE)
    return linkage(stored.machine, stored.checked(EDGES), stored.checked(WEIGHTS))


def _tour(stored: Stored, is_opened: bool, with_steps: bool) -> tuple[Ints, Floats | None]:
    """Its rows, and its steps if they are wanted and the result has them."""
    admit_result(stored.machine, stored.n, READING_BYTES)
    if ORDER not in stored.layouts:
        raise InputError(f"{stored.folder}: holds no tour, since its run had --stop-after")
    if is_opened and STEPS not in stored.layouts:
        raise InputError(f"{stored.folder}: is of an earlier release, and lacks the steps for --open. Run it again")
    rows = stored.checked(ORDER)
    if STEPS not in stored.layouts or not (is_opened or with_steps):
        return rows, None
    steps = stored.checked(STEPS)
    return _opened(stored, rows, steps) if is_opened else (rows, steps)


def _opened(stored: Stored, rows: Ints, steps: Floats) -> tuple[Ints, Floats]:
    """The same cycle, which now ends with its longest step. Four rounds."""
    machine = stored.machine
    places = np.arange(*own_range(machine, stored.n))
    longest = machine.each(steps.max(initial=0)).max()
    last = machine.each(places[steps == longest].min(initial=stored.n)).min()
    new_places = (places - last - 1) % stored.n
    return in_order(machine, rows, new_places, stored.n), in_order(machine, steps, new_places, stored.n)


def _as_nodes(stored: Stored, rows: Ints) -> Ints:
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
    stored = Stored(machine, folder)
    if needs_arrow(path, has_kept=KEPT in stored.manifest):
        with new_table(machine, path) as table, machine.stage("cluster"):
            kept = tables.kept_columns(stored)
            if kept:
                table.require_types(kept.schema)
            found = _labels(stored, cut)
            table.write(*tables.labels_table(stored, kept, found))
            return sizes_of(machine, found, _SIZES_SHOWN)
    with new_file(machine, path, TABLES) as file, machine.stage("cluster"):
        found = _labels(stored, cut)
        write_table(machine, file, path.suffix, "labels", found, ["label"])
        return sizes_of(machine, found, _SIZES_SHOWN)


def _labels(stored: Stored, cut: Cut) -> Ints:
    cut.check(stored.manifest)
    admit_result(stored.machine, stored.n, cut.bytes_for_a_point(stored.manifest), spilled=cut.bytes_with_scratch())
    return labels(stored.machine, stored.manifest, stored, cut)
