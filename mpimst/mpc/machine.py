"""One rank as one MPC machine: its rounds, its budget and its ledger."""

import copy
import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from mpimst.arrays import Array, Ints, bounds, order_by, ranges, records, row_bytes
from mpimst.base.errors import BY_EXIT_CODE, BudgetError, MpimstError, StopError, too_small
from mpimst.base.units import GIB, KIB, format_size
from mpimst.host.budget import Budget
from mpimst.host.world import wait
from mpimst.mpc import wire
from mpimst.mpc.ledger import Ledger

# MPI's counts and displacements are 32-bit. Half their range leaves room for rounding waves up to whole rows.
MESSAGE_LIMIT = GIB
# A round this small fits the headroom that each rank has checked beforehand, so they need not agree on it again.
SMALL_ROUND = 512 * KIB
# From so many ranks on, messages that are shorter than this on average go in two hops, since each has a fixed cost.
RELAYING_RANKS, SHORT_MESSAGE = 128, 512

_FAILED, _WIDTHS, _ROWS, _COLUMNS = 0, 7, 8, 9  # the words of a header; `Machine._plan` fills those between


class Delivery(NamedTuple):
    rows: Array  # in the order of the senders
    counts: Ints  # from each rank
    total: int  # rows sent by all ranks together
    tally: int


class _Plan(NamedTuple):
    incoming: Ints  # rows from each rank
    widths: Ints  # of each rank's rows on the wire
    short: int  # bytes of one of this rank's there
    total: int
    tally: int
    leaving: int  # bytes, of all ranks
    waves: int
    is_small: bool
    is_scattered: bool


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
        self.ledger = self._ledger_of_run = ledger or Ledger()
        self.signals: Sequence[str] = ()  # the names of those that have asked this rank to stop

    def alone(self) -> "Machine":
        """This rank as a machine of its own, for work on what it holds whole. Its rounds cost and count nothing.

        They heed no signal either, which waits for the next real round.
        """
        other = copy.copy(self)
        other.rank, other.ranks, other.ledger, other.signals = 0, 1, Ledger(), ()
        return other

    def exchange(self, source: Array, counts: Ints, picks: Ints | None = None, tally: int = 0) -> Delivery:
        """Send the first `counts[0]` rows of `source[picks]` to rank 0, the next `counts[1]` to rank 1, and so on.

        One round; or one for each wave if the rows are too many to copy at once or too many for MPI; or two if many
        ranks have little for each other. The ranks' `tally` is summed on the way.
        Raises BudgetError before it allocates past the budget.
        """
        if self.ranks == 1:
            return self._keep(source, counts, picks, tally)
        picks = picks if picks is None else np.ascontiguousarray(picks)
        plan = self._plan(source, counts, picks, tally)
        if plan.is_scattered:
            return Delivery(self._in_two_hops(source, counts, picks), plan.incoming, plan.total, plan.tally)
        return Delivery(self._deliver(plan, source, counts, picks), plan.incoming, plan.total, plan.tally)

    def allgather(self, rows: Array) -> Array:
        """Every rank's few rows, on every rank. One round."""
        return self.exchange(
            rows, np.full(self.ranks, len(rows)), np.arange(len(rows) * self.ranks) % max(len(rows), 1)
        ).rows

    def each(self, value: float | np.generic | Sequence[float]) -> Array:
        """A number, or up to four, from each rank, of one type on all. One round, in which only headers travel."""
        self.heed_signals()
        own = np.array([value])
        self.ledger.current.rounds += 1
        if self.ranks == 1:
            return own
        self.ledger.current.bytes += own.nbytes * self.ranks * (self.ranks - 1)
        heard = self._header(own.view(np.uint8).ravel()).view(np.uint8)[:, 8 : 8 + own.nbytes]
        return heard.copy().view(own.dtype).reshape(-1, *own.shape[1:])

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
        return too_small(f"stage '{self._ledger_of_run.current.name}' {need}", self.budget.limit, enough)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Book what happens inside to a new stage of the ledger. One round, to share the time and the peak."""
        stage = self.ledger.begin(name)
        self.budget.reset_peak()
        began = time.perf_counter()
        yield
        seconds, peak = self.each([time.perf_counter() - began, self.budget.peak()]).max(axis=0)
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

    def _header(self, data: Array | None = None, counts: Ints | None = None, failed: bool = False) -> Ints:
        """Swap a few bytes and a count with every rank. All headers have one shape, so that any two can meet."""
        outgoing, incoming = np.zeros((2, self.ranks, _COLUMNS), np.int64)
        if data is not None:
            outgoing.view(np.uint8)[:, 8 : 8 + len(data)] = data
        if counts is not None:
            outgoing[:, _ROWS] = counts
        if failed:
            outgoing[:, _FAILED] = True
        wait(self._comm.Ialltoall(outgoing, incoming), patient=True)
        if np.count_nonzero(incoming[:, _FAILED]):
            raise _PeerFailed(int(incoming[:, _FAILED].argmax()))
        return incoming

    def _keep(self, source: Array, counts: Ints, picks: Ints | None, tally: int) -> Delivery:
        self.heed_signals()
        if (size := int(counts[0]) * row_bytes(source)) > SMALL_ROUND:
            self.reserve(size)
        self.ledger.current.rounds += 1
        rows = source.copy() if picks is None else source.take(picks, axis=0)
        return Delivery(rows, counts, len(rows), tally)

    def _plan(self, source: Array, counts: Ints, picks: Ints | None, tally: int) -> _Plan:
        self.heed_signals()
        self.reserve(2 * SMALL_ROUND)
        listed, size, widths = counts.tolist(), row_bytes(source), wire.widths_of(source, picks)
        sent, short = sum(listed), int(wire.size_on_wire(widths, size)) if widths else size
        copied, leaving = sent * short * (picks is not None or widths > 0), (sent - listed[self.rank]) * short
        told = sent, leaving, max(listed), self.ranks - listed.count(0), tally, copied, widths
        header = self._header(np.array(told, np.int64).view(np.uint8), counts)
        _, total, leaving, largest, messages, tally, _, _, _ = header.sum(axis=0).tolist()
        _, most_sent, _, _, _, _, most_copied, _, _ = header.max(axis=0).tolist()
        incoming, most_received = header[:, _ROWS].copy(), largest * size  # a bound, and nearly always low enough
        if most_received > MESSAGE_LIMIT:
            most_received = int(self._header(counts=np.full(self.ranks, incoming.sum()))[:, _ROWS].max()) * size
        most = max(most_sent * size, most_received)
        waves = max(-(-most // MESSAGE_LIMIT), -(-most_copied // self.budget.wave), 1)
        is_small = waves == 1 and most <= SMALL_ROUND
        is_scattered = (
            self.ranks >= RELAYING_RANKS and messages**2 > self.ranks**3 and leaving < messages * SHORT_MESSAGE
        )
        return _Plan(incoming, header[:, _WIDTHS].copy(), short, total, tally, leaving, waves, is_small, is_scattered)

    def _deliver(self, plan: _Plan, source: Array, counts: Ints, picks: Ints | None) -> Array:
        size, arriving, waves = row_bytes(source), int(plan.incoming.sum()), plan.waves
        staged, widths = arriving * size > MESSAGE_LIMIT, int(plan.widths[self.rank])
        if not plan.is_small:
            copies = int(counts.sum()) * plan.short * (picks is not None or widths > 0 or waves > 1)
            self.reserve(arriving * size + (copies + arriving * size * staged) // waves)
        rows = np.empty((arriving, *source.shape[1:]), source.dtype)
        sizes = wire.size_on_wire(plan.widths, size) if np.count_nonzero(plan.widths) else size
        for wave in range(waves if plan.total else 0):
            out_starts, out_counts = _share(counts, wave, waves)
            in_starts, in_counts = _share(plan.incoming, wave, waves)
            chosen = picks
            if waves > 1:
                chosen = ranges(out_starts, out_counts) if picks is None else picks[ranges(out_starts, out_counts)]
                out_starts = bounds(out_counts)[:-1]
            outbox = wire.outbox(source, chosen, widths, plan.short)
            inbox, starts = (
                (np.empty_like(rows[: in_counts.sum()]), bounds(in_counts)[:-1]) if staged else (rows, in_starts)
            )
            if not plan.is_small:
                self._header()  # every rank has its buffers
            self._alltoallv(
                wire.message(outbox, out_counts * plan.short, out_starts * plan.short),
                wire.message(inbox, in_counts * sizes, starts * size),
            )
            wire.restore(inbox, starts, in_counts, plan.widths)
            if staged:
                rows[ranges(in_starts, in_counts)] = inbox
            del outbox, inbox
        self.ledger.current.rounds += waves
        self.ledger.current.bytes += plan.leaving
        return rows

    def _in_two_hops(self, source: Array, counts: Ints, picks: Ints | None) -> Array:
        """Along a row of the ranks' square and then down a column, so that each has about 2 sqrt(ranks) messages."""
        to, side = np.repeat(np.arange(self.ranks, dtype=np.int32), counts), math.isqrt(self.ranks - 1) + 1
        parcels = records(
            to=to, sender=np.int32(self.rank), row=source if picks is None else source.take(picks, axis=0)
        )
        relay = self.rank // side * side + to % side
        relay[relay >= self.ranks] -= side  # the last row may be short
        for hop in range(2):
            stop = parcels["to"] if hop else relay
            counts, picks = np.bincount(stop, minlength=self.ranks), order_by(stop)
            parcels = self._deliver(self._plan(parcels, counts, picks, 0), parcels, counts, picks)
        return parcels["row"].take(order_by(parcels["sender"]), axis=0)

    def _alltoallv(self, outgoing: wire.Message, incoming: wire.Message) -> None:
        wait(self._comm.Ialltoallv(outgoing, incoming), patient=False)

    def _share_error(self, error: MpimstError | None, teller: int) -> MpimstError:
        text = f"{error.exit_code} {error}" if error else ""
        buffer = bytearray(text.encode(errors="backslashreplace")[: 8 * KIB].ljust(8 * KIB))
        self._comm.Bcast(buffer, root=teller)
        code, message = buffer.decode(errors="replace").rstrip().split(" ", 1)
        return BY_EXIT_CODE[int(code)](message)


def _share(counts: Ints, wave: int, waves: int) -> tuple[Ints, Ints]:
    """The start and the length of one wave's part of each rank's rows."""
    if waves == 1:
        return counts.cumsum() - counts, counts
    before = counts * wave // waves
    return bounds(counts)[:-1] + before, counts * (wave + 1) // waves - before
