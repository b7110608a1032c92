"""From a stored result to the files that other tools take. To be called inside `machine.agreed`."""

from pathlib import Path

import numpy as np

from mpimst.base.errors import InputError
from mpimst.cluster.flat import CUTTING_BYTES
from mpimst.cluster.labels import Cut, labels
from mpimst.cluster.linkage import EXTRACTION, LINKAGE, linkage
from mpimst.jobs.admission import admit_result, admit_whole
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.store.export import TABLES, new_file, write_table
from mpimst.store.manifest import ARCS, EDGES, NODES, ORDER, WEIGHTS
from mpimst.store.stored import READING_BYTES, Stored


def export(machine: Machine, folder: Path, what: str, path: Path) -> int:
    """Returns the rows written."""
    with new_file(machine, path, (*TABLES, ".tour") if what == "tour" else TABLES) as file, machine.stage("export"):
        stored = Stored(machine, folder)
        if what == "linkage":
            admit_whole(machine, stored.n, LINKAGE)
        else:
            admit_result(machine, stored.n, READING_BYTES)
        if what == "tour":
            if ORDER not in stored.layouts:
                raise InputError(f"{folder}: holds no tour, since its run had --stop-after")
            rows, columns = stored.checked(ORDER), ["row"]
            if path.suffix.lower() == ".tour":  # in the input's node numbers, which count from 1 unless they are stored
                rows = Distributed(machine, stored.checked(NODES)).take(rows) if NODES in stored.layouts else rows + 1
        elif what == "tree":
            rows, columns = np.column_stack([stored.checked(EDGES), stored.checked(WEIGHTS)]), ["u", "v", "weight"]
        else:
            rows, columns = (
                linkage(machine, stored.checked(EDGES), stored.checked(WEIGHTS)),
                ["a", "b", "weight", "size"],
            )
        write_table(machine, file, path.suffix, what, rows, columns)
    return stored.n - (what != "tour")


def cluster(machine: Machine, folder: Path, cut: Cut, path: Path) -> tuple[int, int]:
    """Returns the number of clusters, and of points that are noise."""
    with new_file(machine, path, TABLES) as file, machine.stage("cluster"):
        stored = Stored(machine, folder)
        cut.check(stored.n)
        if cut.min_cluster_size:
            admit_whole(machine, stored.n, EXTRACTION)
        else:
            admit_result(machine, stored.n, CUTTING_BYTES)
        arcs = stored.checked(ARCS) if ARCS in stored.layouts and not cut.min_cluster_size else None
        found = labels(machine, stored.n, stored.checked(EDGES), stored.checked(WEIGHTS), arcs, cut)
        write_table(machine, file, path.suffix, "labels", found, ["label"])
        return int(machine.each(found.max(initial=-1)).max()) + 1, int(machine.each((found < 0).sum()).sum())
