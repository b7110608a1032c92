"""Choosing the pivots that split large cells."""

from dataclasses import dataclass

import numpy as np

from mpimst.arrays import Array, Ints, Records, Selection, bounds, chunks, order_by, records, run_starts, select
from mpimst.arrays.hashing import Rng
from mpimst.geometry.distances import gather
from mpimst.geometry.distances_loops import add_rows
from mpimst.geometry.points import Points
from mpimst.geometry.quantized import QuantizedRows, nearest
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.table import Table
from mpimst.mpc.waves import Groups, blocks, jobs_in_waves
from mpimst.spanner.lists import KeyPacking
from mpimst.spanner.search import Targets

CELL_SIZE = 256  # the aim
MAX_CELL_SIZE = 3 * CELL_SIZE
SAMPLE_PER_PIVOT = 32
LLOYD_STEPS = 2


@dataclass(frozen=True)
class Split:
    """The children of the cells that are split at one depth. A child's id is the number of its pivot's row."""

    pivots: Targets
    anchors: Distributed  # for each child, a sampled point near its pivot; it lives there, so no child is empty
    siblings: Ints  # pairs of children: a spanning tree over the pivots of each cell


def child_packing(points: Points) -> KeyPacking:
    """No cell is empty, and at least every third split divides, so there are fewer than 4n cells."""
    return KeyPacking(4 * points.length)


def max_children(d: int) -> int:
    """The bound on a cell's fan-out. It is lower for wide rows, since one rank holds the cell's sample."""
    return min(max(2**18 // d, 16), 512)


def count_depths(size: Array, d: int) -> Array:
    """How many even splits, one below the other, bring a cell down to CELL_SIZE."""
    return np.maximum(np.ceil(np.log2(np.ceil(size / CELL_SIZE)) / np.log2(max_children(d))), 1)


def count_children(size: Array, d: int) -> Ints:
    """How many ways to split a cell, so that the depths that it needs have about the same fan-out."""
    return np.round(np.ceil(size / CELL_SIZE) ** (1 / count_depths(size, d))).astype(np.int64)


def choose_pivots(machine: Machine, points: Points, residents: Records, first_child: int, rng: Rng) -> Split:
    """Pivots for the cells of these residents: records of `cell`, `point`, the cell's `size`, and `lloyd` steps.

    Each cell sends a sample of bounded size to one rank, which moves the first few of it by Lloyd's steps.
    """
    wanted, lot = count_children(residents["size"], points.d), rng.uniform(residents["point"])
    sample = records(cell=residents["cell"], lot=lot, point=residents["point"], wanted=wanted, lloyd=residents["lloyd"])
    sample, sizes = blocks(machine, select(sample, lot * residents["size"] < SAMPLE_PER_PIVOT * wanted))
    heads = sample.take(bounds(sizes)[:-1])
    pivots = [gather(Selection.of(points.local[:0]))]
    anchors, siblings = [np.empty(0, np.int64)], [np.empty((0, 2), np.int64)]
    made = 0
    for wave, jobs, _ in jobs_in_waves(machine, [Groups(points, sample["point"], sizes)], "choosing pivots"):
        for head, ((members, rows),) in zip(heads[wave], jobs, strict=True):
            centres, nearest_rows = _k_means(rows, head["wanted"], head["lloyd"])
            pivots.append(centres)
            anchors.append(members[nearest_rows])
            siblings.append(made + QuantizedRows(Selection.of(centres)).tree()[0])
            made += len(centres)
    counts = np.array([len(centres) for centres in pivots[1:]], np.int64)
    rows_of_children = Distributed(machine, np.concatenate(pivots), first_child)
    spans = Table(machine, heads["cell"], records(start=rows_of_children.start + bounds(counts)[:-1], size=counts))
    return Split(
        Targets(spans, rows_of_children, child_packing(points)),
        Distributed(machine, np.concatenate(anchors), first_child),
        rows_of_children.start + np.concatenate(siblings),
    )


def _k_means(rows: Selection, count: int, steps: int) -> tuple[Array, Ints]:
    """At most `count` centres, starting from the first rows; and for each centre a row of its own."""
    centres = gather(rows.cut(slice(count)))
    if not steps:
        return centres, np.arange(len(centres))
    for _ in range(steps):
        chosen, distance = nearest(rows, Selection.of(centres))
        sizes, sums = np.bincount(chosen), np.zeros(centres.shape)
        for part in chunks(len(chosen), 2**16 // centres.shape[1]):
            add_rows(gather(rows.cut(part)), chosen[part], sums)
        centres = (sums[np.flatnonzero(sizes)] / sizes[sizes > 0, None]).astype(centres.dtype)
    order = order_by(chosen, distance)
    return centres, order[run_starts(chosen[order])]
