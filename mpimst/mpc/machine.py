"""One rank as one machine of the MPC model: its rounds, its memory budget, and its ledger.

A round has two parts, and both are collective:

1. The **headers**. Every rank sends every rank one record of the type `_HEADER`. From those, all work out the same
   plan: how many rows arrive, and in how many batches. A few numbers (`each`, `any`) need nothing but this part.
2. The **rows**, in one `Alltoallv`. A rank checks its budget before it allocates for them.

Headers have one shape so that any two can meet. That is how an error is agreed: a rank that has failed sends a header
marked `failed`, and the others receive it in whatever round they have reached. See `Machine.agreed`.
"""

import copy
import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import astuple
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from mpimst.arrays import Array, Ints, Records, bounds, order_by, ranges, records, row_bytes
from mpimst.arrays.store import FileStore, MemoryStore, RowStore
from mpimst.base.errors import BY_EXIT_CODE, BudgetError, MpimstError, StopError, too_small
from mpimst.base.units import GIB, KIB, format_size
from mpimst.host.budget import Budget
from mpimst.host.scratch import Scratch, Transfers
from mpimst.host.world import wait
from mpimst.mpc import trace, wire
from mpimst.mpc.ledger import Ledger

# MPI's counts and displacements are 32-bit. Half their range leaves room for rounding batches up to whole rows.
MESSAGE_LIMIT = GIB
# A round this small fits the headroom that each rank has checked beforehand, so they need not agree on it again.
SMALL_ROUND = 512 * KIB
# Each message has a fixed cost. So from this many ranks on, messages that average fewer bytes than this go in two hops.
RELAYING_RANKS = 128
SHORT_MESSAGE = 512
_LONGEST_ERROR = 8 * KIB

# What a sender tells a receiver. All but `rows_for_receiver` is the same for every receiver, and unused fields are 0.
_HEADER = np.dtype(
    [
        ("failed", np.int64),  # the sender has an error to share, and has left the work
        ("numbers", np.uint8, 32),  # the bytes of the sender's value in `each`
        ("rows_for_receiver", np.int64),
        ("rows_sent", np.int64),  # to all ranks, the sender included
        ("most_rows_for_one", np.int64),
        ("receivers", np.int64),  # how many ranks get any rows
        ("bytes_leaving", np.int64),  # on the wire, to other ranks
        ("bytes_copied", np.int64),  # into a send buffer; 0 if the rows can go from where they are
        ("widths", np.int64),  # how the rows are shortened on the wire: see `wire.widths_of`
        ("tally", np.int64),  # the caller's own number, to be summed
        ("report", trace.REPORT),  # on the round before
    ]
)


class Delivery(NamedTuple):
    rows: Array  # in the order of the senders
    counts: Ints  # from each rank
    total: int  # rows sent by all ranks together
    tally: int  # the sum of all ranks' tallies


class _Plan(NamedTuple):
    """What the headers say of an exchange. The first two fields are this rank's own, and the rest the same on all."""

    counts_from: Ints  # rows from each rank
    wire_row_bytes: int  # of a row that this rank sends
    widths: Ints  # of each rank's rows on the wire
    total_rows: int
    tally: int
    bytes_leaving: int  # of all ranks
    batches: int  # each takes an equal part of every message, and counts as a round
    is_small: bool  # no rank sends or receives more than SMALL_ROUND
    is_relayed: bool  # it is to go in two hops


class _PeerFailed(Exception):
    """A header said that some rank has an expected error. `rank` is the lowest such rank."""

    def __init__(self, rank: int) -> None:
        super().__init__(rank)
        self.rank = rank


class Machine:
    """Its methods are collective, unless they say that they are local: every rank calls them, in the same order."""

    def __init__(
        self, comm: MPI.Intracomm, budget: Budget, ledger: Ledger | None = None, is_embedded: bool = False
    ) -> None:
        """`is_embedded`: it runs inside a user's program, which it must neither abort nor put under a memory limit."""
        self._comm = comm
        self._is_embedded = is_embedded
        self.rank = comm.rank
        self.ranks = comm.size
        self.budget = budget
        self.ledger = ledger or Ledger()
        self._ledger_of_run = self.ledger  # `alone` replaces the other, and its errors must still name the run's stage
        self.signals: Sequence[str] = ()  # the names of those that have asked this rank to stop
        self.scratch: Scratch | None = None  # the folder that the user has offered
        self.spills = False  # whether new stores go there. Admission decides that, alike on all ranks

    def alone(self) -> "Machine":
        """This rank as a machine of its own, for work on what it holds whole. Its rounds cost and count nothing.

        They heed no signal either, which waits for the next real round. Local.
        """
        other = copy.copy(self)
        other.rank = 0
        other.ranks = 1
        other.ledger = Ledger()
        other.signals = ()
        return other

    def exchange(self, source: Array, counts: Ints, picks: Ints | None = None, tally: int = 0) -> Delivery:
        """Send the first `counts[0]` rows of `source[picks]` to rank 0, the next `counts[1]` to rank 1, and so on.

        Without `picks`, the rows of `source` go in their order. The ranks' `tally` is summed on the way.
        One round; or one for each batch if the rows are too many to copy at once or too many for MPI; or two if many
        ranks have little for each other. Raises BudgetError before it allocates past the budget.
        """
        if self.ranks == 1:
            return self._send_to_self(source, counts, picks, tally)
        if picks is not None:
            picks = np.ascontiguousarray(picks)
        plan = self._plan(source, counts, picks, tally)
        if plan.is_relayed:
            rows = self._deliver_in_two_hops(source, counts, picks)
        else:
            rows = self._deliver(plan, source, counts, picks)
        return Delivery(rows, plan.counts_from, plan.total_rows, plan.tally)

    def allgather(self, rows: Array) -> Array:
        """Every rank's few rows, on every rank. One round."""
        all_for_each_rank = np.tile(np.arange(len(rows)), self.ranks)
        return self.exchange(rows, np.full(self.ranks, len(rows)), all_for_each_rank).rows

    def each(self, value: float | np.generic | Sequence[float]) -> Array:
        """A number, or up to four, from each rank, of one type on all. One round, in which only headers travel."""
        self.heed_signals()
        own = np.array([value])
        of_each_rank = own
        if self.ranks > 1:
            headers = self._new_headers()
            headers["numbers"][:, : own.nbytes] = own.view(np.uint8).ravel()
            their_bytes = self._swap_headers(headers)["numbers"][:, : own.nbytes]
            of_each_rank = their_bytes.copy().view(own.dtype).reshape(self.ranks, *own.shape[1:])
        traffic = own.nbytes * self.ranks * (self.ranks - 1)
        self.ledger.count_rounds(1, traffic, load=2 * of_each_rank.nbytes)
        return of_each_rank

    def any(self, flag: bool | np.bool_) -> bool:
        return bool(self.each(flag).any())

    def barrier(self) -> None:
        self.any(False)

    def reserve(self, size: int) -> None:
        """Raise BudgetError unless this rank can allocate `size` more bytes. Local."""
        need = self.budget.need(size)
        if need > self.budget.limit:
            raise self.refusal(f"needs {format_size(need)} on rank {self.rank}", 2 * need)

    def refusal(self, need: str, enough: int, with_scratch: int | None = None) -> BudgetError:
        """The error that says what the current stage `need`s, and suggests a budget of `enough` bytes. Local."""
        need = f"stage '{self._ledger_of_run.current.name}' {need}"
        return too_small(need, self.budget.limit, enough, with_scratch=with_scratch)

    def new_store(self, shape: tuple[int, ...], dtype: DTypeLike) -> RowStore:
        """Room for rows: in a scratch file if this machine spills, and else in memory. Local."""
        if self.spills and self.scratch:
            return FileStore(self.scratch, shape, dtype)
        self.reserve(math.prod(shape) * np.dtype(dtype).itemsize)
        return MemoryStore(np.empty(shape, dtype))

    def put_away(self, rows: Array) -> RowStore:
        """A store of these rows. If this machine spills, they take no memory once the caller lets them go. Local."""
        if not self.spills:
            return MemoryStore(rows)
        store = self.new_store(rows.shape, rows.dtype)
        store.write(0, rows)
        return store

    def heed_signals(self) -> None:
        """Raise StopError if a signal has come. Every round begins with this. Local."""
        if self.signals:
            stage = self.ledger.current.name
            raise StopError(f"stopped by {self.signals[0]} in stage '{stage}'. Run it again with --resume to go on")

    @contextmanager
    def unstoppable(self) -> Iterator[None]:
        """Inside, a signal waits: the handler goes on adding to the list that is put aside here. Local."""
        signals = self.signals
        self.signals = ()
        try:
            yield
        finally:
            self.signals = signals

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Book what happens inside to a new stage of the ledger. One round, to share the time and the peak."""
        stage = self.ledger.begin(name)
        self.budget.reset_peak()
        began = time.perf_counter()
        yield
        seconds, peak = self.each([time.perf_counter() - began, self.budget.peak()]).max(axis=0)
        stage.seconds = float(seconds)
        stage.memory_peak = int(peak)
        if self.spills and self.scratch:
            transfers = self.each(astuple(self.scratch.transfers)).sum(axis=0).tolist()
            stage.scratch_written, stage.scratch_read, stage.scratch_reads = transfers
            self.scratch.transfers = Transfers()
        self.ledger.stages.append(stage)
        if stage.memory_peak > self.budget.limit:
            raise self.refusal(f"took {format_size(peak)}", 2 * stage.memory_peak)

    @contextmanager
    def agreed(self, enforce: bool = False) -> Iterator[None]:
        """An expected error inside, on any rank, is raised on every rank: the lowest failed rank's. Not to be nested.

        Every rank that leaves the block sends one closing header, which says whether it has failed. A failed rank's
        meets the next header of each other rank, be that of a round or its closing one. So all of them, the failed
        one too, get `_PeerFailed` from that same swap, and go on to share the error.

        With `enforce`, the operating system holds the rank to its budget.
        """
        error = None
        try:
            try:
                with self.budget.enforced() if enforce and not self._is_embedded else nullcontext():
                    yield
            except MpimstError as expected:
                error = expected
            except MemoryError:
                error = self.refusal(f"needs more memory on rank {self.rank}", 2 * self.budget.limit)
            except _PeerFailed:
                raise  # this rank has had the failed one's closing header, and must not send another
            except Exception as fault:
                if not self._is_embedded:
                    raise  # a bug: the caller prints its traceback and aborts the job
                error = MpimstError(f"fault on rank {self.rank}: {fault!r}")
                error.__cause__ = fault
            closing = self._new_headers()
            closing["failed"] = error is not None
            self._swap_headers(closing)
        except _PeerFailed as failure:
            raise self._broadcast_error(error, failure.rank) from error

    def _new_headers(self) -> Records:
        """One for each receiver."""
        return np.zeros(self.ranks, _HEADER)

    def _swap_headers(self, outgoing: Records) -> Records:
        """The header that each rank has for this one. Raises `_PeerFailed` if one is marked so."""
        outgoing["report"] = self.ledger.trace.report()
        incoming = self._new_headers()
        wait(self._comm.Ialltoall(outgoing.view(np.int64), incoming.view(np.int64)), patient=True)
        if incoming["failed"].any():
            raise _PeerFailed(int(incoming["failed"].argmax()))
        self.ledger.trace.settle(incoming["report"])
        return incoming

    def _send_to_self(self, source: Array, counts: Ints, picks: Ints | None, tally: int) -> Delivery:
        """`exchange` on a machine of one rank, which needs no MPI."""
        self.heed_signals()
        size = int(counts[0]) * row_bytes(source)
        if size > SMALL_ROUND:
            self.reserve(size)
        self.ledger.count_rounds(1, traffic=0, load=2 * size)
        rows = source.copy() if picks is None else source.take(picks, axis=0)
        return Delivery(rows, counts, len(rows), tally)

    def _plan(self, source: Array, counts: Ints, picks: Ints | None, tally: int) -> _Plan:
        """The first part of a round: tell all ranks what this one will send, and decide with them how."""
        self.heed_signals()
        self.reserve(2 * SMALL_ROUND)  # to send and to receive, should the round turn out small
        row_size = row_bytes(source)
        widths = wire.widths_of(source, picks)
        wire_row_bytes = int(wire.size_on_wire(widths, row_size))
        rows_sent = int(counts.sum())

        outgoing = self._new_headers()
        outgoing["rows_for_receiver"] = counts
        outgoing["rows_sent"] = rows_sent
        outgoing["most_rows_for_one"] = counts.max()
        outgoing["receivers"] = np.count_nonzero(counts)
        outgoing["bytes_leaving"] = (rows_sent - int(counts[self.rank])) * wire_row_bytes
        if picks is not None or widths:
            outgoing["bytes_copied"] = rows_sent * wire_row_bytes
        outgoing["widths"] = widths
        outgoing["tally"] = tally
        headers = self._swap_headers(outgoing)

        # These batches cut messages, and not jobs as batches.py does: the headers give their number, with no round.
        # There are enough that none passes MPI's limit, and no send buffer is larger than the budget's batch.
        most_bytes = self._most_bytes_at_a_rank(headers, row_size)
        most_copied = int(headers["bytes_copied"].max())
        batches = max(math.ceil(most_bytes / MESSAGE_LIMIT), math.ceil(most_copied / self.budget.batch_bytes), 1)
        bytes_leaving = int(headers["bytes_leaving"].sum())
        messages = int(headers["receivers"].sum())
        has_many_messages = messages > self.ranks * math.sqrt(self.ranks)  # more than one hop of a relay would have
        has_short_messages = bytes_leaving < messages * SHORT_MESSAGE
        return _Plan(
            counts_from=headers["rows_for_receiver"].copy(),
            wire_row_bytes=wire_row_bytes,
            widths=headers["widths"].copy(),
            total_rows=int(headers["rows_sent"].sum()),
            tally=int(headers["tally"].sum()),
            bytes_leaving=bytes_leaving,
            batches=batches,
            is_small=batches == 1 and most_bytes <= SMALL_ROUND,
            is_relayed=self.ranks >= RELAYING_RANKS and has_many_messages and has_short_messages,
        )

    def _most_bytes_at_a_rank(self, headers: Records, row_size: int) -> int:
        """A bound, the same on all ranks, on what any one of them sends or receives."""
        # At worst one rank gets every sender's largest message. That bound is nearly always low enough.
        most_received = int(headers["most_rows_for_one"].sum())
        if most_received * row_size > MESSAGE_LIMIT:
            # It would cost batches, so each rank tells the others its true number, in a header that has no other use.
            outgoing = self._new_headers()
            outgoing["rows_for_receiver"] = headers["rows_for_receiver"].sum()
            most_received = int(self._swap_headers(outgoing)["rows_for_receiver"].max())
        return max(int(headers["rows_sent"].max()), most_received) * row_size

    def _deliver(self, plan: _Plan, source: Array, counts: Ints, picks: Ints | None) -> Array:
        """The second part of a round: the rows that come to this rank, in the order of their senders."""
        row_size = row_bytes(source)
        rows_sent = int(counts.sum())
        rows_arriving = int(plan.counts_from.sum())
        # Rows arrive in their final places, unless those lie further apart than MPI's displacements reach.
        needs_inbox = rows_arriving * row_size > MESSAGE_LIMIT
        if not plan.is_small:
            needs_outbox = picks is not None or plan.widths[self.rank] != 0 or plan.batches > 1
            outbox_bytes = rows_sent * plan.wire_row_bytes if needs_outbox else 0
            inbox_bytes = rows_arriving * row_size if needs_inbox else 0
            self.reserve(rows_arriving * row_size + (outbox_bytes + inbox_bytes) // plan.batches)
        rows = np.empty((rows_arriving, *source.shape[1:]), source.dtype)
        if plan.total_rows:
            for batch in range(plan.batches):
                outbox, counts_to = self._outbox(plan, batch, source, counts, picks)
                starts, counts_from = _part_in_batch(plan.counts_from, batch, plan.batches)
                if needs_inbox:
                    inbox = np.empty_like(rows[: counts_from.sum()])
                    self._transfer(plan, outbox, counts_to, inbox, bounds(counts_from)[:-1], counts_from)
                    rows[ranges(starts, counts_from)] = inbox
                    del inbox
                else:
                    self._transfer(plan, outbox, counts_to, rows, starts, counts_from)
                del outbox  # before the next batch's is made
        self.ledger.count_rounds(plan.batches, plan.bytes_leaving, load=(rows_sent + rows_arriving) * row_size)
        return rows

    def _outbox(self, plan: _Plan, batch: int, source: Array, counts: Ints, picks: Ints | None) -> tuple[Array, Ints]:
        """One batch's rows as they travel, end to end in the order of their receivers; and how many each gets."""
        if plan.batches > 1:
            starts, counts = _part_in_batch(counts, batch, plan.batches)
            in_batch = ranges(starts, counts)
            picks = in_batch if picks is None else picks[in_batch]
            del in_batch
        return wire.outbox(source, picks, int(plan.widths[self.rank]), plan.wire_row_bytes), counts

    def _transfer(
        self, plan: _Plan, outbox: Array, counts_to: Ints, inbox: Array, starts: Ints, counts_from: Ints
    ) -> None:
        """One batch. The rows of rank r end up in `inbox`, from the row `starts[r]` on, at their full width."""
        row_size = row_bytes(inbox)
        bytes_to = counts_to * plan.wire_row_bytes
        bytes_from = counts_from * wire.size_on_wire(plan.widths, row_size)
        if not plan.is_small:
            # A rank that was refused its buffers has left the round. All must hear of that before they wait for rows.
            self._swap_headers(self._new_headers())
        self._alltoallv(
            wire.message(outbox, bytes_to, bytes_to.cumsum() - bytes_to),
            wire.message(inbox, bytes_from, starts * row_size),
        )
        wire.restore(inbox, starts, counts_from, plan.widths)

    def _deliver_in_two_hops(self, source: Array, counts: Ints, picks: Ints | None) -> Array:
        """The ranks stand in a square, line by line. A row goes along its sender's line, and then down to its receiver.

        So a rank has about 2 sqrt(ranks) messages. This is known as a grid all-to-all.
        """
        side = math.isqrt(self.ranks - 1) + 1
        receiver = np.repeat(np.arange(self.ranks, dtype=np.int32), counts)
        parcels = records(
            to=receiver, sender=np.int32(self.rank), row=source if picks is None else source.take(picks, axis=0)
        )
        relay = self.rank // side * side + receiver % side  # in the sender's line and the receiver's column
        relay[relay >= self.ranks] -= side  # the last line may be short, and then the one before it serves
        parcels = self._hop(parcels, relay)
        parcels = self._hop(parcels, parcels["to"])
        return parcels["row"].take(order_by(parcels["sender"]), axis=0)

    def _hop(self, parcels: Records, destination: Array) -> Records:
        counts = np.bincount(destination, minlength=self.ranks)
        picks = order_by(destination)
        return self._deliver(self._plan(parcels, counts, picks, tally=0), parcels, counts, picks)

    def _alltoallv(self, outgoing: wire.Message, incoming: wire.Message) -> None:
        wait(self._comm.Ialltoallv(outgoing, incoming), patient=False)

    def _broadcast_error(self, error: MpimstError | None, failed_rank: int) -> MpimstError:
        """That rank's error, made anew on every rank from its exit code and its message."""
        text = f"{error.exit_code} {error}" if error else ""
        buffer = bytearray(text.encode(errors="backslashreplace")[:_LONGEST_ERROR].ljust(_LONGEST_ERROR))
        self._comm.Bcast(buffer, root=failed_rank)
        code, message = buffer.decode(errors="replace").rstrip().split(" ", 1)
        return BY_EXIT_CODE[int(code)](message)


def _part_in_batch(counts: Ints, batch: int, batches: int) -> tuple[Ints, Ints]:
    """Of messages with `counts` rows that lie end to end: the start and length of each one's part of this batch."""
    before = counts * batch // batches
    through = counts * (batch + 1) // batches
    return counts.cumsum() - counts + before, through - before
