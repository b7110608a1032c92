"""Cutting work: into blocks, which never depend on the ranks, and into waves, which fit the budget."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mpimst.arrays import HIGHEST, Ints, Records, RowStore, Selection, bounds, pieces, run_sizes, run_starts
from mpimst.mpc.distributed import Distributed, Loan
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index_in_sets
from mpimst.mpc.sort import sort

Job = tuple[tuple[Ints, Selection], ...]  # the ids and the rows of one group from each side


class Groups(NamedTuple):
    """Rows of `table` that this rank will need: their `ids`, in groups of `sizes`."""

    table: Distributed
    ids: Ints
    sizes: Ints


def blocks(machine: Machine, rows: Records, most: int = HIGHEST) -> tuple[Records, Ints]:
    """Sort records by all their fields, and cut each run of the first field into blocks of at most `most`.

    Returns this rank's records, which are whole blocks, and the sizes of those. They are the same at any
    number of ranks. Five rounds.
    """
    fields = rows.dtype.names or ()
    rows = sort(machine, rows, *fields)
    ends = bounds(machine.each(len(rows)))
    within = index_in_sets(machine, rows[fields[0]]) % most
    # Only the first block here can have begun on an earlier rank. It goes there.
    counts = np.zeros(machine.ranks, np.int64)
    if len(rows) and within[0]:
        owner = np.searchsorted(ends, ends[machine.rank] - within[0], side="right") - 1
        counts[owner] = run_sizes(run_starts(np.arange(len(rows)) - within))[0]
    moved = counts.sum()
    arrived = machine.exchange(rows[:moved], counts).rows
    starts = np.append(within[moved:] == 0, np.zeros(len(arrived), bool))
    return np.concatenate([rows[moved:], arrived]), run_sizes(starts)


def waves(machine: Machine, costs: Ints, doing: str) -> Iterator[slice]:
    """Slices of this rank's jobs that each cost about one wave of bytes, and as many on every rank. One round."""
    ends = bounds(costs)
    count = -(-int(machine.each(ends[-1]).max()) // machine.budget.wave)
    cuts = np.searchsorted(ends[:-1], np.linspace(0, ends[-1], count + 1)).tolist()
    for done, (start, stop) in enumerate(pairwise([*cuts[:-1], len(costs)])):
        machine.ledger.note(f"{doing}, wave {done + 1} of {count}")
        yield slice(start, stop)


def jobs_in_waves(
    machine: Machine, sides: Sequence[Groups], doing: str, lent_bytes: int = 0, answer_bytes: int = 0
) -> Iterator[tuple[slice, Iterator[Job], Loan]]:
    """Job i needs group i of each side. Yields each wave's slice of the jobs, those jobs, and the first table's loan.

    A wave borrows one copy of each row, in two rounds for each table. The caller may borrow `lent_bytes` more with
    each row and send them back, and may take `answer_bytes` for each row of the first side.
    """
    costs = sides[0].sizes * answer_bytes + sum(
        side.sizes * (side.table.loan_bytes(2 * lent_bytes) + 48) for side in sides
    )
    ends = [bounds(side.sizes) for side in sides]
    shared = all(side.table is sides[0].table for side in sides)
    for wave in waves(machine, costs, doing):
        parts = [
            Groups(table, ids[end[wave.start] : end[wave.stop]], sizes[wave])
            for (table, ids, sizes), end in zip(sides, ends, strict=True)
        ]
        with ExitStack() as stack:
            borrowed = [_borrow(some, stack) for some in ([parts] if shared else [[part] for part in parts])]
            yield wave, zip(*(side for _, sides in borrowed for side in sides), strict=True), borrowed[0][0]
        del borrowed


def _borrow(sides: list[Groups], stack: ExitStack) -> tuple[Loan, list[Iterator[tuple[Ints, Selection]]]]:
    loan = Loan(sides[0].table, np.concatenate([side.ids for side in sides]))
    store = stack.enter_context(loan.rows())
    places_of_side = pieces(loan.places, np.array([len(side.ids) for side in sides]))
    return loan, [_groups(side, store, places) for side, places in zip(sides, places_of_side, strict=True)]


def _groups(side: Groups, store: RowStore, places: Ints) -> Iterator[tuple[Ints, Selection]]:
    for ids, group in zip(pieces(side.ids, side.sizes), pieces(places, side.sizes), strict=True):
        yield np.ascontiguousarray(ids), Selection(store, group)
