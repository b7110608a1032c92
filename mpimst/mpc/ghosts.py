"""Work on rows that lie on other ranks or on disk: it is cut into batches, and each fetches the rows that it lacks.

A *job* needs some rows of a distributed table. A batch is a run of jobs, and its *ghost rows* are the distinct rows
that those need and that the rank does not hold in memory. Jobs share rows, so their costs do not add up: a run's
length is found by trial.

If the table is in scratch files, a rank's own rows are ghost rows too, which it asks of itself. The requests of many
batches are then sent before the first is served, so that each owner can plan its reads (`arrays/staging.py`).
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Array, Ints, Resident, bounds, chunks, localized, pieces, ranges, row_bytes
from mpimst.arrays.indices import LocalIndices, as_local_indices, narrowest_index
from mpimst.arrays.staging import places_among, take_in_turn
from mpimst.arrays.store import FileStore
from mpimst.base.units import MIB
from mpimst.mpc.batches import free_bytes
from mpimst.mpc.distributed import DistributedStore, Request

_BYTES_TO_FETCH = 40  # beside a ghost row itself: five indices, which ask for it and say where it lies
_BYTES_FOR_A_USE = (
    32  # of a row by a job: its id, its local index, and what a kernel or the numbering keeps beside those
)
_BYTES_TO_PLAN = 12  # for a row that a later batch has asked for
MOST_PLANNED = 5  # times a rank's share: the rows that are asked for ahead, and so may be copied to a staging file
LARGEST_PIECE = 8 * MIB  # of the rows that an owner reads and sends at once
_FILL = 0.93  # of its room, which a batch aims at, so that most trials succeed
_LEAST_PACE = 0.5  # of the work that would fit the rank with the most left. So a batch is at least half full there


class RowsOfJobs(NamedTuple):
    """The rows of a distributed table that each of this rank's jobs needs."""

    ids: Ints  # indices into the whole table, job after job. They may be 32-bit
    sizes: Ints  # (jobs,) how many of those each job has

    def cut(self, jobs: slice) -> "RowsOfJobs":
        """With 64-bit ids, as kernels take them."""
        start = self.sizes[: jobs.start].sum()
        sizes = self.sizes[jobs].astype(np.int64, copy=False)
        return RowsOfJobs(self.ids[start : start + sizes.sum()].astype(np.int64, copy=False), sizes)


class Ghosts:
    """One batch's ghost rows. A local index counts through the rows that the rank holds, and on through these.

    places: the local index of each row that the batch's jobs use.
    held: the rank's own rows that are in memory, as a slice of all its own.
    """

    def __init__(
        self, table: DistributedStore, request: Request, places: Ints, served: Iterator[Array] | None = None
    ) -> None:
        self.places = as_local_indices(places)
        self.held = slice(table.store.held.start, table.store.held.stop)
        self.count = int(request.counts_to.sum())
        self._table = table
        self._request = request
        self._served = served

    @contextmanager
    def rows(self) -> Iterator[Resident]:
        """The table's rows, of which the ghosts are freed at the end. To be used once. One round, or more from disk."""
        store = self._table.store
        fetched = self._request.of_store(store) if self._served is None else next(self._served)
        resident = self._table.resident(store.held_rows, fetched)
        del fetched
        yield resident
        resident.ghosts = store.empty()

    def of(self, local: Array) -> Array:
        """The ghosts' rows of any array that is spread like the table. One round, or none if no rank has a ghost."""
        return self._request.of(local)

    def of_column(self, local: Array, column: int) -> Array:
        """`of(local[:, column])`, without a copy of the whole column."""
        request = self._request
        asked = local[request.asked, column]
        return request.machine.exchange(asked, request.counts_from).rows if request.total else asked

    def beside(self, local: Array) -> Resident:
        """Such an array by local index. Its held part is a view."""
        return Resident(local[self.held], self.of(local))

    def reverse(self, rows: Array) -> Iterator[tuple[Ints, Array]]:
        """Send a row for each ghost to its owner, which gets their indices among its own, and the rows.

        All ranks may have asked of one, so they come in as many parts as that one needs. A round for each, and one.
        """
        request = self._request
        machine = request.machine
        if not request.total:
            return
        most_bytes = int(machine.each(len(request.asked)).max()) * row_bytes(rows)
        parts = -(-most_bytes // machine.budget.batch_bytes)
        if parts == 1:
            yield request.asked.astype(np.int64, copy=False), machine.exchange(rows, request.counts_to).rows
            return
        for part in range(parts):
            sent, counts = _part_of_each(request.counts_to, part, parts)
            arriving, _ = _part_of_each(request.counts_from, part, parts)
            yield request.asked[arriving].astype(np.int64), machine.exchange(rows, counts, sent).rows


def _part_of_each(counts: Ints, part: int, parts: int) -> tuple[Ints, Ints]:
    """Of messages with `counts` rows that lie end to end: the rows in one part of each, and how many those are."""
    before = counts * part // parts
    sizes = counts * (part + 1) // parts - before
    return ranges(bounds(counts)[:-1] + before, sizes), sizes


class _Room(NamedTuple):
    """The same on all ranks."""

    ghosts: int  # in a batch
    uses: int  # of rows by a batch's jobs
    planned: int = 0  # ghosts of all batches that are asked for at once
    piece: int = 0  # rows that an owner reads and sends at once


def ghost_batches(
    table: DistributedStore,
    sides: Sequence[RowsOfJobs],
    more_bytes: int = 0,
    *,
    work: Ints | None = None,
    beside: int = 0,
    doing: str = "",
) -> Iterator[tuple[slice, Ghosts, list[LocalIndices]]]:
    """Cut jobs into runs whose ghost rows fit, as many on every rank. Two rounds for each batch.

    Job i needs its rows of each of the `sides`: a search, say, has queries on one side and members on the other.
    Yields each batch's jobs, its ghosts, and for each side the local indices of its rows. A batch fetches one copy of
    each row, and the caller may fetch `more_bytes` with it. A single job is a batch even if it does not fit.

    work: the time that each job takes, in any unit, if that does not go by the number of its rows.
    beside: bytes that the caller's own work on a batch takes, if that may be more than the budget's batch.
    doing: the task's name, if its progress is to be shown.
    """
    machine = table.machine
    room = _room(table, more_bytes, beside)
    runs, numbered = _runs_in_step(table, sides, work, room)
    if isinstance(table.store, FileStore):
        numbered.clear()
        batches = _from_files(table, table.store, sides, runs, room)
    else:
        batches = _from_memory(table, sides, runs, numbered)
    for number, jobs in enumerate(runs):
        if doing:
            machine.ledger.advance(doing, number, len(runs))
        ghosts = next(batches)
        rows_of_side = np.array([side.sizes[jobs].sum() for side in sides])
        yield jobs, ghosts, list(pieces(ghosts.places, rows_of_side))
        del ghosts  # before the next batch's are made


def _room(table: DistributedStore, more_bytes: int, beside: int) -> _Room:
    """In memory, a batch is the budget's. From disk it takes all that is free, since small batches cost more reads."""
    machine = table.machine
    batch = machine.budget.batch_bytes
    ghost_bytes = table.row_bytes + more_bytes + _BYTES_TO_FETCH
    if not isinstance(table.store, FileStore):
        return _Room(ghosts=max(batch * 2 // 3 // ghost_bytes, 1), uses=batch // 2 // _BYTES_FOR_A_USE)
    # In twentieths: ten for the ghost rows, three for their uses, three for the plan, and four for pieces on their way.
    part = max(free_bytes(machine, max(batch // 2, beside)), batch) // 20
    return _Room(
        ghosts=max(10 * part // ghost_bytes, 1),
        uses=3 * part // _BYTES_FOR_A_USE,
        planned=min(3 * part // _BYTES_TO_PLAN, MOST_PLANNED * table.share),
        piece=max(min(part * 2 // 3, LARGEST_PIECE) // table.row_bytes, 1),
    )


def _numbered(table: DistributedStore, sides: Sequence[RowsOfJobs], jobs: slice) -> tuple[Ints, Ints]:
    """The ids of these jobs' ghost rows, in order; and the local index of each row that they use. Local."""
    ids = np.concatenate([side.cut(jobs).ids for side in sides])
    held = table.store.held
    if len(held) == table.length:
        ids -= table.start
        return ids[:0], ids
    return localized(ids, range(table.start + held.start, table.start + held.stop))


def _runs_in_step(
    table: DistributedStore, sides: Sequence[RowsOfJobs], work: Ints | None, room: _Room
) -> tuple[list[slice], list[tuple[Ints, Ints]]]:
    """Cut the jobs into runs, each within the `room` or a single job. One round for each, or one if there is no job.

    A batch lasts as long as its slowest rank, so all ranks take about the same work: see `_pace`.
    As a rule all jobs fit one batch. Then what `_numbered` gave for it is returned too, so that it is not redone.
    """
    uses_before = bounds(sum(side.sizes for side in sides))  # type: ignore[arg-type]
    work_before = uses_before + np.arange(len(uses_before)) if work is None else bounds(work + 1)  # no job is free
    runs: list[slice] = []
    start = 0
    uses = room.uses
    while True:
        stop, uses, numbered = _fitting_run(table, sides, uses_before, start, uses, room)
        left, fitting = table.machine.each(work_before[[-1, stop]] - work_before[start]).T
        if not left.any():
            return [], []
        if np.array_equal(left, fitting):
            return [*runs, slice(start, stop)], [] if runs else numbered
        del numbered
        # A job is in time if its middle is. The first always is, so that every batch gets on.
        middles = (work_before[start + 1 : stop] + work_before[start + 2 : stop + 1]) // 2
        stop -= int(np.count_nonzero(middles > work_before[start] + _pace(left, fitting)))
        runs.append(slice(start, stop))
        start = stop


def _pace(left: Ints, fitting: Ints) -> int:
    """The work that each rank aims at in the next batch, from what each has `left` and what would fit its room.

    The rank with the most left decides when all end. Another may take less than that one, but only by its lead, or it
    would fall behind. So the pace is the most that all can follow, unless that would make the batches very short.
    """
    lead = left.max() - left
    return int(max((fitting + lead).min(), _LEAST_PACE * fitting[left.argmax()]))


def _fitting_run(
    table: DistributedStore, sides: Sequence[RowsOfJobs], uses_before: Ints, start: int, uses: int, room: _Room
) -> tuple[int, int, list[tuple[Ints, Ints]]]:
    """Try a run from `start` with so many `uses` of rows, and shorter ones until one fits. Local.

    Returns its end, the uses to try for the next, and what `_numbered` gave for it if that was needed.
    """
    job_count = len(uses_before) - 1
    while True:
        stop = int(np.searchsorted(uses_before, uses_before[start] + uses, side="right")) - 1
        stop = min(max(stop, start + 1), job_count)
        tried = int(uses_before[stop] - uses_before[start])
        ghost_count = min(tried, table.length - len(table.store.held))  # a bound, which may spare counting them
        numbered = []
        if ghost_count > room.ghosts:
            numbered.append(_numbered(table, sides, slice(start, stop)))
            ghost_count = len(numbered[0][0])
        uses = min(int(_FILL * tried * room.ghosts / ghost_count), room.uses) if ghost_count else room.uses
        if ghost_count <= room.ghosts or stop == start + 1:
            return stop, uses, numbered


def _from_memory(
    table: DistributedStore, sides: Sequence[RowsOfJobs], runs: list[slice], numbered: list[tuple[Ints, Ints]]
) -> Iterator[Ghosts]:
    def ghosts_of(jobs: slice) -> Ghosts:
        ids, places = numbered.pop() if numbered else _numbered(table, sides, jobs)
        return Ghosts(table, Request(table, ids), places)

    return map(ghosts_of, runs)  # unlike a generator, this keeps no batch alive


def _from_files(
    table: DistributedStore, store: FileStore, sides: Sequence[RowsOfJobs], runs: list[slice], room: _Room
) -> Iterator[Ghosts]:
    first = 0
    while first < len(runs):
        requests = []
        planned = 0
        for jobs in runs[first:]:
            request = Request(table, _numbered(table, sides, jobs)[0])
            request.asked = request.asked.astype(narrowest_index(len(store)))
            requests.append(request)
            planned += int(table.machine.each(len(request.asked)).max())
            if planned + room.ghosts > room.planned:
                break
        served = _serve(store, requests, room.piece)
        for request in requests:
            yield Ghosts(table, request, _numbered(table, sides, runs[first])[1], served)
            first += 1


def _serve(store: FileStore, requests: list[Request], piece: int) -> Iterator[Array]:
    """For each request in turn, the rows that this rank asked for. One round, and one for each piece that is sent."""
    wanted = [_distinct(request.asked, len(store)) for request in requests]
    pieces_of_request = [[indices[part] for part in chunks(len(indices), piece)] for indices in wanted]
    reads = take_in_turn(store, [indices for own in pieces_of_request for indices in own], piece)
    for request, own_pieces in zip(requests, pieces_of_request, strict=True):
        yield _exchanged(store, request, own_pieces, reads)


def _distinct(indices: Array, bound: int) -> Array:
    is_there = np.zeros(bound, bool)
    is_there[indices] = True
    return np.flatnonzero(is_there).astype(indices.dtype)


def _exchanged(store: FileStore, request: Request, own_pieces: list[Array], reads: Iterator[Array]) -> Array:
    """Every owner sends its rows in rising order, a piece at a time, so each arrives right after the one before."""
    machine = request.machine
    fetched = store.empty(int(request.counts_to.sum()))
    filled = bounds(request.counts_to)[:-1]  # by owner, where its next row belongs
    asked_by_rank = list(pieces(request.asked, request.counts_from))
    none = np.empty(0, np.int64)
    for number in range(machine.each(len(own_pieces)).max()):
        rows = store.empty()
        picks = [none] * machine.ranks
        if number < len(own_pieces):
            rows = next(reads)
            picks = [_places_in(own_pieces[number], asked) for asked in asked_by_rank]

        # Most rows are for this rank itself, and are copied only once.
        own = picks[machine.rank]
        rows.take(own, axis=0, out=fetched[filled[machine.rank] :][: len(own)], mode="clip")  # "raise" would buffer
        filled[machine.rank] += len(own)
        picks[machine.rank] = none

        delivery = machine.exchange(rows, np.array([len(some) for some in picks]), np.concatenate(picks))
        del rows
        for owner, arrived in enumerate(pieces(delivery.rows, delivery.counts)):
            fetched[filled[owner] :][: len(arrived)] = arrived
        filled += delivery.counts
        del delivery, arrived
    return fetched


def _places_in(piece: Array, asked: Array) -> Ints:
    """Where in a `piece` of the distinct rows those of one rank stand. Both are in order."""
    low = np.searchsorted(asked, piece[0], side="left")
    high = np.searchsorted(asked, piece[-1], side="right")
    return places_among(piece, asked[low:high])
