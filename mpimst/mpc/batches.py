"""Cutting work into batches, which fit the budget."""

from collections.abc import Iterator, Sequence
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Ints, bounds, pieces
from mpimst.mpc.distributed import Distributed, Ghosts
from mpimst.mpc.machine import Machine

_BYTES_TO_BORROW = 40  # beside the row: its id and its place, asked and answered


class RowsOfJobs(NamedTuple):
    """Rows that this rank will need: their `ids`, in groups of `sizes`."""

    ids: Ints
    sizes: Ints

    def cut(self, part: slice) -> "RowsOfJobs":
        start = self.sizes[: part.start].sum()
        return RowsOfJobs(self.ids[start : start + self.sizes[part].sum()], self.sizes[part])


def batches(machine: Machine, costs: Ints, doing: str) -> Iterator[slice]:
    """Slices of this rank's jobs that each cost about one batch of bytes, and as many on every rank. One round."""
    ends = bounds(costs)
    count = -(-int(machine.each(ends[-1]).max()) // machine.budget.batch_bytes)
    cuts = np.searchsorted(ends[:-1], np.linspace(0, ends[-1], count + 1)).tolist()
    for done, (start, stop) in enumerate(pairwise([*cuts[:-1], len(costs)])):
        machine.ledger.advance(doing, done, count)
        yield slice(start, stop)


def ghost_bytes(table: Distributed) -> int:
    """What `batches` should count for each use of a row. That is nothing if one batch could hold all ghost rows."""
    return table.row_bytes * ((table.length - table.share) * table.row_bytes > table.machine.budget.batch_bytes)


def ghost_batches(
    table: Distributed, sides: Sequence[RowsOfJobs], more_bytes: int = 0
) -> Iterator[tuple[slice, Ghosts, list[Ints]]]:
    """Job i needs group i of each side. Yields each batch's jobs, its ghosts, and each side's places in those.

    A batch borrows one copy of each row, and the caller may borrow `more_bytes` with it. One round, and one a batch.
    """
    most = max(table.machine.budget.batch_bytes // (table.row_bytes + more_bytes + _BYTES_TO_BORROW), 1)
    jobs = slice(0, len(sides[0].sizes))
    whole = [table.localized(_ids(sides, jobs))]  # as a rule it fits one batch, which then takes it from here
    parts = list(_fitting(table, sides, jobs, len(whole[0][0]), most))
    if parts != [jobs]:
        whole.clear()
    for part in parts + [slice(0, 0)] * (table.machine.each(len(parts)).max() - len(parts)):
        ghosts = Ghosts(table, *(whole.pop() if whole else table.localized(_ids(sides, part))))
        yield part, ghosts, list(pieces(ghosts.places, np.array([side.sizes[part].sum() for side in sides])))
        del ghosts


def _ids(sides: Sequence[RowsOfJobs], jobs: slice) -> Ints:
    return np.concatenate([side.cut(jobs).ids for side in sides])


def _fitting(table: Distributed, sides: Sequence[RowsOfJobs], jobs: slice, borrowed: int, most: int) -> Iterator[slice]:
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
