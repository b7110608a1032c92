"""One rank as one machine of the MPC model: its rounds, its memory budget, and its ledger.

Every round opens with the headers of headers.py. A few numbers (`each`, `any`) need nothing more, and rows go on as
exchange.py says. One rank needs neither.
"""

import copy
import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import astuple

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from mpimst.arrays import Array, Ints, row_bytes
from mpimst.arrays.store import FileStore, MemoryStore, RowStore
from mpimst.base.errors import BudgetError, MpimstError, StopError, too_small
from mpimst.base.units import format_size
from mpimst.host.budget import Budget
from mpimst.host.scratch import Scratch, Transfers
from mpimst.mpc.exchange import SMALL_ROUND, Delivery, Exchanger
from mpimst.mpc.headers import Channel, Header, PeerFailed
from mpimst.mpc.ledger import Ledger


class Machine:
    """Its methods are collective, unless they say that they are local: every rank calls them, in the same order."""

    def __init__(
        self, comm: MPI.Intracomm, budget: Budget, ledger: Ledger | None = None, is_embedded: bool = False
    ) -> None:
        """`is_embedded`: it runs inside a user's program, which it must neither abort nor put under a memory limit."""
        self._is_embedded = is_embedded
        self.rank = comm.rank
        self.ranks = comm.size
        self.budget = budget
        self.ledger = ledger or Ledger()
        self._ledger_of_run = self.ledger  # `alone` replaces the other, and its errors must still name the run's stage
        self._channel = Channel(comm, self.ledger.trace)
        self._exchanger = Exchanger(self._channel, budget, self.ledger, self.reserve)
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
        self.heed_signals()
        if self.ranks == 1:
            return self._send_to_self(source, counts, picks, tally)
        return self._exchanger.exchange(source, counts, picks, tally)

    def allgather(self, rows: Array) -> Array:
        """Every rank's few rows, on every rank. One round."""
        if self.ranks == 1:
            return self.exchange(rows, np.array([len(rows)])).rows
        self.heed_signals()
        return self._exchanger.allgather(rows)

    def take_minimum(self, values: Ints) -> None:
        """In place, the least of all ranks' `values` at each index. They are few, and as many on all. Two rounds."""
        self.heed_signals()
        if self.ranks > 1:
            self._exchanger.take_minimum(values)

    def each(self, value: float | np.generic | Sequence[float]) -> Array:
        """A number, or up to four, from each rank, of one type on all. One round, in which only headers travel."""
        self.heed_signals()
        own = np.array([value])
        of_each_rank = self._channel.each(own) if self.ranks > 1 else own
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
            need -= self.budget.reclaim()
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
        one too, get `PeerFailed` from that same swap, and go on to share the error.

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
            except PeerFailed:
                raise  # this rank has had the failed one's closing header, and must not send another
            except Exception as fault:
                if not self._is_embedded:
                    raise  # a bug: the caller prints its traceback and aborts the job
                error = MpimstError(f"fault on rank {self.rank}: {fault!r}")
                error.__cause__ = fault
            self._channel.swap(Header(failed=error is not None))
        except PeerFailed as failure:
            raise self._channel.broadcast_error(error, failure.rank) from error

    def _send_to_self(self, source: Array, counts: Ints, picks: Ints | None, tally: int) -> Delivery:
        """`exchange` on a machine of one rank, which needs no MPI."""
        size = int(counts[0]) * row_bytes(source)
        if size > SMALL_ROUND:
            self.reserve(size)
        self.ledger.count_rounds(1, traffic=0, load=2 * size)
        rows = source.copy() if picks is None else source.take(picks, axis=0)
        return Delivery(rows, counts, len(rows), tally)
