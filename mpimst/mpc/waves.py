"""Cutting work: into blocks, which never depend on the ranks, and into waves, which fit the budget."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from mpimst.arrays import HIGHEST, Ints, Records, bounds, run_sizes, run_starts
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index_in_sets
from mpimst.mpc.sort import sort


def blocks(machine: Machine, rows: Records, most: int = HIGHEST) -> tuple[Records, Ints]:
    """Sort records by all their fields, and cut each run of the first field into blocks of at most `most`.

    Returns this rank's records, which are whole blocks, and the sizes of those. A floating-point product over a
    block therefore rounds the same way at any number of ranks. Five rounds.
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
