"""Cutting work into batches that fit the budget, and that all ranks take in step.

The rounds inside a batch are collective, so every rank takes as many batches as the rank with the most work, even if
some of its own are empty. No result may depend on where the cuts fall.

`batches` is the way to cut. `ghost_batches` is for jobs whose cost is the rows that they fetch: jobs share those rows,
so their costs do not add up, and it cuts again whatever proves too large.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Ints, pieces
from mpimst.arrays.indices import LocalIndices
from mpimst.mpc.distributed import Distributed, Ghosts
from mpimst.mpc.machine import Machine

# Beside a ghost row itself: room for five indices, which ask for it and say where it lies.
_BYTES_TO_FETCH = 5 * np.dtype(np.int64).itemsize


def batches(machine: Machine, length: int, cost: int, doing: str = "", *, interleaved: bool = False) -> Iterator[slice]:
    """Cut this rank's `length` jobs of `cost` bytes each into slices, as many on every rank. One round.

    Each job is in one slice, and a slice costs less than the budget's batch plus one job. If no rank has a job, there
    is no slice. `cost` must be the same on all ranks.

    doing: the task's name, if its progress is to be shown.
    interleaved: slice b of c is `b::c`, and not a run. That suits jobs that are sorted by the rank that they go to,
        where a run would send all that it has to one rank.
    """
    count = batch_count(machine, int(machine.each(length).max()), cost)
    for batch in range(count):
        if doing:
            machine.ledger.advance(doing, batch, count)
        if interleaved:
            yield slice(batch, None, count)
        else:
            yield _even_part(slice(0, length), batch, count)


def batch_count(machine: Machine, most_jobs: int, cost: int) -> int:
    """How many slices `batches` makes, for a caller that knows the `most_jobs` of any rank already. Local."""
    return -(-most_jobs * cost // machine.budget.batch_bytes)


def _even_part(jobs: slice, part: int, parts: int) -> slice:
    length = jobs.stop - jobs.start
    return slice(jobs.start + length * part // parts, jobs.start + length * (part + 1) // parts)


class RowsOfJobs(NamedTuple):
    """The rows of a distributed table that each of this rank's jobs needs."""

    ids: Ints  # indices into the whole table, job after job
    sizes: Ints  # (jobs,) how many of those each job has

    def cut(self, jobs: slice) -> "RowsOfJobs":
        start = self.sizes[: jobs.start].sum()
        sizes = self.sizes[jobs]
        return RowsOfJobs(self.ids[start : start + sizes.sum()], sizes)


def ghost_bytes(table: Distributed) -> int:
    """What `batches` should count for each use of a row. That is nothing if one batch could hold all ghost rows."""
    all_ghost_bytes = (table.length - table.share) * table.row_bytes
    return table.row_bytes if all_ghost_bytes > table.machine.budget.batch_bytes else 0


def ghost_batches(
    table: Distributed, sides: Sequence[RowsOfJobs], more_bytes: int = 0
) -> Iterator[tuple[slice, Ghosts, list[LocalIndices]]]:
    """Cut jobs into runs whose ghost rows fit a batch, as many on every rank. One round, and one for each batch.

    Job i needs its rows of each of the `sides`: a search, say, has queries on one side and members on the other.
    Yields each batch's jobs, its ghosts, and for each side the local indices of its rows. A batch fetches one copy of
    each row, and the caller may fetch `more_bytes` with it. A single job is a batch even if it does not fit.
    """
    machine = table.machine
    most_ghosts = max(machine.budget.batch_bytes // (table.row_bytes + more_bytes + _BYTES_TO_FETCH), 1)
    all_jobs = slice(0, len(sides[0].sizes))
    ghost_ids, places = table.localized(_ids(sides, all_jobs))
    runs = list(_runs_that_fit(table, sides, all_jobs, len(ghost_ids), most_ghosts))
    # As a rule all jobs fit one batch, which then need not look for its ghosts again.
    found_already = [(ghost_ids, places)] if runs == [all_jobs] else []
    del ghost_ids, places
    empty_runs = [slice(0, 0)] * (machine.each(len(runs)).max() - len(runs))
    for jobs in runs + empty_runs:
        ghosts = Ghosts(table, *(found_already.pop() if found_already else table.localized(_ids(sides, jobs))))
        rows_of_side = np.array([side.sizes[jobs].sum() for side in sides])
        yield jobs, ghosts, list(pieces(ghosts.places, rows_of_side))
        del ghosts  # before the next batch's are made


def _ids(sides: Sequence[RowsOfJobs], jobs: slice) -> Ints:
    return np.concatenate([side.cut(jobs).ids for side in sides])


def _runs_that_fit(
    table: Distributed, sides: Sequence[RowsOfJobs], jobs: slice, ghosts: int, most_ghosts: int
) -> Iterator[slice]:
    """Cut `jobs`, which have so many `ghosts`, until each run has at most `most_ghosts` or is a single job. Local."""
    length = jobs.stop - jobs.start
    if length == 0:
        return
    if length == 1 or ghosts <= most_ghosts:
        yield jobs
        return
    parts = min(ghosts // most_ghosts + 1, length)
    for part in range(parts):
        run = _even_part(jobs, part, parts)
        ids = _ids(sides, run)
        ghosts_of_run = len(ids)  # a bound, which spares counting them if it is low enough
        if ghosts_of_run > most_ghosts:
            ghosts_of_run = len(table.localized(ids)[0])
        del ids
        yield from _runs_that_fit(table, sides, run, ghosts_of_run, most_ghosts)
