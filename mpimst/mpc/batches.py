"""Cutting work into batches that fit the budget, and that all ranks take in step.

The rounds inside a batch are collective, so every rank takes as many batches as the rank with the most work, even if
some of its own are empty. No result may depend on where the cuts fall.

`batches` is the way to cut, but for jobs whose cost is the rows that they fetch: see `ghosts.py`.
"""

from collections.abc import Iterator

from mpimst.mpc.machine import Machine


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


def free_bytes(machine: Machine, reserved: int = 0) -> int:
    """What the fullest rank has left of its budget, as measured now, beside what it has `reserved`. One round."""
    return int(machine.each(machine.budget.limit - machine.budget.need(reserved)).min())
