"""Cutting work into waves, which fit the budget."""

from collections.abc import Iterator, Sequence
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Ints, bounds, pieces
from mpimst.mpc.distributed import Distributed, Loan
from mpimst.mpc.machine import Machine

_BYTES_TO_BORROW = 40  # beside the row: its id and its place, asked and answered


class Groups(NamedTuple):
    """Rows that this rank will need: their `ids`, in groups of `sizes`."""

    ids: Ints
    sizes: Ints

    def cut(self, part: slice) -> "Groups":
        start = self.sizes[: part.start].sum()
        return Groups(self.ids[start : start + self.sizes[part].sum()], self.sizes[part])


def waves(machine: Machine, costs: Ints, doing: str) -> Iterator[slice]:
    """Slices of this rank's jobs that each cost about one wave of bytes, and as many on every rank. One round."""
    ends = bounds(costs)
    count = -(-int(machine.each(ends[-1]).max()) // machine.budget.wave)
    cuts = np.searchsorted(ends[:-1], np.linspace(0, ends[-1], count + 1)).tolist()
    for done, (start, stop) in enumerate(pairwise([*cuts[:-1], len(costs)])):
        machine.ledger.advance(doing, done, count)
        yield slice(start, stop)


def loan_bytes(table: Distributed) -> int:
    """What `waves` should count for each use of a row. A wave borrows a row once, so nothing if it could borrow all."""
    return table.row_bytes * ((table.length - table.share) * table.row_bytes > table.machine.budget.wave)


def loans(table: Distributed, sides: Sequence[Groups], more_bytes: int = 0) -> Iterator[tuple[slice, Loan, list[Ints]]]:
    """Job i needs group i of each side. Yields each wave's slice of the jobs, its loan, and each side's places in it.

    A wave borrows one copy of each row, and the caller may borrow `more_bytes` with it. One round, and one a wave.
    """
    most = max(table.machine.budget.wave // (table.row_bytes + more_bytes + _BYTES_TO_BORROW), 1)
    jobs = slice(0, len(sides[0].sizes))
    whole = [table.localized(_ids(sides, jobs))]  # as a rule it fits one wave, which then takes it from here
    parts = list(_fitting(table, sides, jobs, len(whole[0][0]), most))
    if parts != [jobs]:
        whole.clear()
    for part in parts + [slice(0, 0)] * (table.machine.each(len(parts)).max() - len(parts)):
        loan = Loan(table, *(whole.pop() if whole else table.localized(_ids(sides, part))))
        yield part, loan, list(pieces(loan.places, np.array([side.sizes[part].sum() for side in sides])))
        del loan


def _ids(sides: Sequence[Groups], jobs: slice) -> Ints:
    return np.concatenate([side.cut(jobs).ids for side in sides])


def _fitting(table: Distributed, sides: Sequence[Groups], jobs: slice, borrowed: int, most: int) -> Iterator[slice]:
    """Of `jobs` that borrow so many rows, runs that borrow at `most` so many, or single jobs."""
    count = jobs.stop - jobs.start
    if borrowed > most and count > 1:
        parts = min(borrowed // most + 1, count)
        for part in starmap(slice, pairwise(jobs.start + count * part // parts for part in range(parts + 1))):
            ids = _ids(sides, part)
            borrowed = len(ids) if len(ids) <= most else len(table.localized(ids)[0])
            del ids
            yield from _fitting(table, sides, part, borrowed, most)
    elif count:
        yield jobs
