"""One rank as one MPC machine: its rounds, its budget and its ledger."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from mpimst.arrays import Array, Ints, bounds, ranges, row_bytes
from mpimst.base.errors import BY_EXIT_CODE, BudgetError, MpimstError, StopError, too_small
from mpimst.base.units import GIB, KIB, format_size
from mpimst.host.budget import Budget
from mpimst.host.world import wait
from mpimst.mpc.ledger import Ledger

# MPI's counts and displacements are 32-bit. Half their range leaves room for rounding waves up to whole rows.
MESSAGE_LIMIT = GIB
# A round this small fits the headroom that each rank has checked beforehand, so they need not agree on it again.
SMALL_ROUND = 128 * KIB

_FAILED, _ROWS, _SENT, _LEAVING, _LARGEST = range(5)  # the columns of a header


class Delivery(NamedTuple):
    rows: Array  # in the order of the senders
    counts: Ints  # from each rank
    total: int  # rows sent by all ranks together


class _PeerFailed(Exception):
    """Some rank has an expected error; the argument is the lowest such rank."""


class Machine:
    def __init__(
        self, comm: MPI.Intracomm, budget: Budget, ledger: Ledger | None = None, is_embedded: bool = False
    ) -> None:
        """A guest is part of a user's program, which it must neither abort nor hold to the budget."""
        self._comm, self._is_embedded = comm, is_embedded
        self.rank, self.ranks = comm.rank, comm.size
        self.budget = budget
        self.ledger = ledger or Ledger()
        self.signals: Sequence[str] = ()  # the names of those that have asked this rank to stop

    def exchange(self, source: Array, counts: Ints, picks: Ints | None = None) -> Delivery:
        """Send the first `counts[0]` rows of `source[picks]` to rank 0, the next `counts[1]` to rank 1, and so on.

        One round, or one for each wave if the rows to pick are too many to copy at once or too many for MPI.
        Raises BudgetError before it allocates past the budget.
        """
        self.heed_signals()
        size, sent = row_bytes(source), int(counts.sum())
        self.reserve(2 * SMALL_ROUND)
        header = self._header(counts, sent, sent - counts[self.rank], counts.max())
        _, arriving, total, leaving, largest = header.sum(axis=0).tolist()
        incoming, small = header[:, _ROWS].copy(), total * size <= min(SMALL_ROUND, MESSAGE_LIMIT, self.budget.wave)
        waves = 1 if small else self._count_waves(header, size, largest, copied=picks is not None)
        staged = arriving * size > MESSAGE_LIMIT
        if not small:
            copies = (sent if picks is not None or waves > 1 else 0) + (arriving if staged else 0)
            self.reserve((arriving + copies // waves) * size)
        rows = np.empty((arriving, *source.shape[1:]), source.dtype)
        for wave in range(waves if total else 0):
            out_starts, out_counts = _share(counts, wave, waves)
            in_starts, in_counts = _share(incoming, wave, waves)
            chosen = picks
            if waves > 1:
                chosen = ranges(out_starts, out_counts) if picks is None else picks[ranges(out_starts, out_counts)]
                out_starts = bounds(out_counts)[:-1]
            outbox = np.ascontiguousarray(source) if chosen is None else source.take(chosen, axis=0)
            inbox = np.empty_like(rows[: in_counts.sum()]) if staged else rows
            if not small:
                self._header()  # every rank has its buffers
            self._alltoallv(
                _message(outbox, size, out_counts, out_starts),
                _message(inbox, size, in_counts, bounds(in_counts)[:-1] if staged else in_starts),
            )
            if staged:
                rows[ranges(in_starts, in_counts)] = inbox
            del outbox, inbox
        self.ledger.current.rounds += waves
        self.ledger.current.bytes += leaving * size
        return Delivery(rows, incoming, total)

    def allgather(self, rows: Array) -> Array:
        """Every rank's few rows, on every rank. One round."""
        return self.exchange(
            rows, np.full(self.ranks, len(rows)), np.arange(len(rows) * self.ranks) % max(len(rows), 1)
        ).rows

    def each(self, value: float | np.generic) -> Array:
        """One number from each rank, which must be of one type on all. One round."""
        return self.allgather(np.array([value]))

    def any(self, flag: bool | np.bool_) -> bool:
        return bool(self.each(flag).any())

    def barrier(self) -> None:
        self.any(False)

    def reserve(self, size: int) -> None:
        """Raise BudgetError unless this rank can allocate `size` more bytes. Local."""
        need = self.budget.need(size)
        if need > self.budget.limit:
            raise self.refusal(f"needs {format_size(need)} on rank {self.rank}", 2 * need)

    def heed_signals(self) -> None:
        """Every round begins with this. Local."""
        if self.signals:
            stage = self.ledger.current.name
            raise StopError(f"stopped by {self.signals[0]} in stage '{stage}'. Run it again with --resume to go on")

    @contextmanager
    def unstoppable(self) -> Iterator[None]:
        """Inside, a signal waits."""
        signals, self.signals = self.signals, ()
        try:
            yield
        finally:
            self.signals = signals

    def refusal(self, need: str, enough: int) -> BudgetError:
        return too_small(f"stage '{self.ledger.current.name}' {need}", self.budget.limit, enough)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Book what happens inside to a new stage of the ledger. One round, to share the time and the peak."""
        stage = self.ledger.begin(name)
        self.budget.reset_peak()
        began = time.perf_counter()
        yield
        seconds, peak = self.allgather(np.array([[time.perf_counter() - began, self.budget.peak()]])).max(axis=0)
        stage.seconds, stage.memory_peak = float(seconds), int(peak)
        self.ledger.stages.append(stage)
        if stage.memory_peak > self.budget.limit:
            raise self.refusal(f"took {format_size(peak)}", 2 * stage.memory_peak)

    @contextmanager
    def agreed(self, enforce: bool = False) -> Iterator[None]:
        """An expected error inside, on any rank, is raised on every rank: the lowest failed rank's. Not to be nested.

        Every round opens with a header. A rank that fails sends one more, marked as failed, and that meets the
        header of whatever round the others have reached. With `enforce`, the kernel holds the rank to its budget.
        """
        error = None
        try:
            try:
                with self.budget.enforced() if enforce and not self._is_embedded else nullcontext():
                    yield
            except MpimstError as failure:
                error = failure
            except MemoryError:
                error = self.refusal(f"needs more memory on rank {self.rank}", 2 * self.budget.limit)
            except Exception as fault:
                if not self._is_embedded or isinstance(fault, _PeerFailed):
                    raise
                error = MpimstError(f"fault on rank {self.rank}: {fault!r}")
                error.__cause__ = fault
            self._header(failed=error is not None)
        except _PeerFailed as failure:
            raise self._share_error(error, failure.args[0]) from error

    def _header(self, *columns: Ints | int, failed: bool = False) -> Ints:
        """Swap a few numbers with every rank. All headers have one shape, so that any two can meet."""
        outgoing = np.zeros((self.ranks, _LARGEST + 1), np.int64)
        for index, column in enumerate((failed, *columns)):
            outgoing[:, index] = column
        incoming = np.empty_like(outgoing)
        wait(self._comm.Ialltoall(outgoing, incoming), patient=True)
        if incoming[:, _FAILED].any():
            raise _PeerFailed(int(incoming[:, _FAILED].argmax()))
        return incoming

    def _alltoallv(self, outgoing: "_Message", incoming: "_Message") -> None:
        wait(self._comm.Ialltoallv(outgoing, incoming), patient=False)

    def _count_waves(self, header: Ints, size: int, largest: int, copied: bool) -> int:
        most_sent = int(header[:, _SENT].max()) * size
        most_received = largest * size  # a bound, and nearly always low enough
        if most_received > MESSAGE_LIMIT:
            most_received = int(self._header(header[:, _ROWS].sum())[:, _ROWS].max()) * size
        copies = -(-most_sent // self.budget.wave) if copied else 1
        return max(-(-max(most_sent, most_received) // MESSAGE_LIMIT), copies, 1)

    def _share_error(self, error: MpimstError | None, teller: int) -> MpimstError:
        text = f"{error.exit_code} {error}" if error else ""
        buffer = bytearray(text.encode(errors="backslashreplace")[: 8 * KIB].ljust(8 * KIB))
        self._comm.Bcast(buffer, root=teller)
        code, message = buffer.decode(errors="replace").rstrip().split(" ", 1)
        return BY_EXIT_CODE[int(code)](message)


_Message = tuple[Array, tuple[list[int], list[int]], MPI.Datatype]


def _message(rows: Array, size: int, counts: Ints, starts: Ints) -> _Message:
    return rows.reshape(-1).view(np.uint8), ((counts * size).tolist(), (starts * size).tolist()), MPI.BYTE


def _share(counts: Ints, wave: int, waves: int) -> tuple[Ints, Ints]:
    """The start and the length of one wave's part of each rank's rows."""
    if waves == 1:
        return counts.cumsum() - counts, counts
    before = counts * wave // waves
    return bounds(counts)[:-1] + before, counts * (wave + 1) // waves - before
