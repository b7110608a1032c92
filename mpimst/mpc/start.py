"""Making a machine: for a command, which owns its process, or on the communicator of a user's program."""

import hashlib
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

import numpy as np
from mpi4py import MPI

from mpimst.base.errors import InputError
from mpimst.base.units import GIB
from mpimst.host.allowance import pools, share_of
from mpimst.host.budget import Budget
from mpimst.host.compiler.library import process
from mpimst.host.cores import usable_cores
from mpimst.host.scratch import Scratch
from mpimst.host.terminal import columns
from mpimst.host.world import Communicator, wait, watch_other_hosts, world
from mpimst.mpc.ledger import Ledger
from mpimst.mpc.machine import Machine
from mpimst.mpc.progress import Progress

_MOST_CORES = 1024  # of a host, as in glibc's cpu_set_t
_MOST_POOLS = 8  # of a rank's pools of memory, the smallest, which are all that can decide its budget in practice
_MOST_BUDGET = 2**61  # so that sums of budgets fit int64


def owned(memory: int | None, quiet: bool) -> Machine:
    """A machine on all ranks, which may change its process for good."""
    process.is_quiet = quiet
    watch_other_hosts()
    progress = _progress(world(), quiet, more_ranks="--ranks -1")
    machine = _machine(world(), progress, is_embedded=False)
    set_budget(machine, memory)
    machine.budget.tune_allocator()
    return machine


@contextmanager
def on_communicator(comm: Communicator | None, quiet: bool) -> Iterator[Machine]:
    """A machine on a copy of `comm`, which keeps its messages apart; or with None, on this process alone."""
    if comm is not None and not (isinstance(comm, MPI.Intracomm) and comm != MPI.COMM_NULL):
        raise InputError(f"comm is {comm!r}, and must be an mpi4py intracommunicator that holds this rank")
    from mpimst.host.concurrent import concurrent_runs

    more_ranks = "ranks=-1" if comm is None else None  # a program that has a communicator has chosen its ranks
    if comm is None:
        comm = MPI.COMM_SELF
    with nullcontext() if MPI.Query_thread() == MPI.THREAD_MULTIPLE else concurrent_runs.calling_mpi:
        with concurrent_runs.setting_up if comm.size == 1 else nullcontext():  # two threads must not copy one at once
            own = comm.Dup()
        try:
            yield _machine(own, _progress(own, quiet, more_ranks), is_embedded=True)
        finally:
            own.Free()


def set_budget(machine: Machine, memory: int | None) -> None:
    """All ranks take the least of their budgets: `memory`, or else a fair share of their pools. Two rounds."""
    own_pools = sorted(pools(), key=lambda pool: pool.size)[:_MOST_POOLS]
    own_names = [_digest(pool.name) for pool in own_pools]
    padded = np.zeros((1, _MOST_POOLS), np.int64)
    padded[0, : len(own_names)] = own_names
    names_of_rank = machine.allgather(padded)
    sharers = [int((names_of_rank == name).any(axis=1).sum()) for name in own_names]
    budget = min(memory or share_of(own_pools, sharers), _MOST_BUDGET)
    machine.budget.limit = int(machine.each(budget).min())


def offer_scratch(machine: Machine, folder: Path | None) -> None:
    """Raise InputError on all ranks unless each can make files in `folder`. Not inside `machine.agreed`."""
    if folder is not None:
        with machine.agreed():
            machine.scratch = Scratch(folder)
            machine.scratch.check()


def require_alike(machine: Machine, arguments: object) -> None:
    """Raise InputError unless `arguments` print the same on all ranks. One round."""
    digests = machine.each(_digest(arguments))
    odd_ranks = np.flatnonzero(digests != digests[0])
    if len(odd_ranks):
        raise InputError(f"rank {odd_ranks[0]} was given other arguments than rank 0. Only their points may differ")


class _ProgressOfOneRank(Progress):
    """Also says, once the job has proved long, that it could have more cores."""

    LONG = 5.0  # seconds of this process's own work, so that a wait for the compiler or a disk does not count

    def __init__(self, columns: int, advice: str) -> None:
        super().__init__(columns)
        self._advice: str | None = advice
        self._work_at_start = time.process_time()

    def __call__(self, text: str, routine: bool) -> None:
        super().__call__(text, routine)
        self._advise()

    def advance(self, name: str, done: int, total: int) -> None:
        super().advance(name, done, total)
        self._advise()

    def _advise(self) -> None:
        if self._advice and time.process_time() - self._work_at_start >= self.LONG:
            super().__call__(self._advice, routine=False)
            self._advice = None


def _progress(comm: Communicator, quiet: bool, more_ranks: str | None) -> Progress | None:
    """Only rank 0 shows any. `more_ranks` is how this user would ask for a rank on each core."""
    if quiet or comm.rank > 0:
        return None
    cores = usable_cores()
    if more_ranks and comm.size == 1 and cores > 1:
        advice = f"note: this job runs on one rank, and {cores} cores are usable. {more_ranks} starts a rank on each"
        return _ProgressOfOneRank(columns(), advice)
    return Progress(columns())


def _digest(value: object) -> int:
    """Seven bytes, so that it is a positive int64."""
    return int.from_bytes(hashlib.blake2b(ascii(value).encode(), digest_size=7).digest())


def _machine(comm: Communicator, progress: Progress | None, is_embedded: bool) -> Machine:
    host = comm.Split_type(MPI.COMM_TYPE_SHARED)
    if hasattr(os, "sched_getaffinity"):
        process.cores = _cores_of(host)
    ranks_on_host = host.Get_size()
    host.Free()
    if ranks_on_host < comm.size:
        _connect(comm)
    ledger = Ledger(progress, progress.advance) if progress else Ledger()
    return Machine(comm, Budget(GIB, ranks_on_host), ledger, is_embedded)


def _cores_of(host: MPI.Comm) -> set[int]:
    """Those that any rank of the host may run on. The compiler uses them while the ranks wait for it."""
    allowed = np.isin(np.arange(_MOST_CORES), list(os.sched_getaffinity(0))).view(np.uint8)
    wait(host.Iallreduce(MPI.IN_PLACE, allowed, MPI.MAX), patient=True)
    return set(np.flatnonzero(allowed).tolist())


def _connect(comm: Communicator) -> None:
    """The network makes its buffers at the first collective of each kind, and they are no part of the budget."""
    outgoing = np.zeros((comm.size, 8), np.int64)
    incoming = np.zeros_like(outgoing)
    for collective in (comm.Ialltoallv, comm.Ialltoall):
        wait(collective(outgoing, incoming), patient=True)
    wait(comm.Iallgatherv(outgoing[0], incoming), patient=True)
    wait(comm.Iallreduce(MPI.IN_PLACE, incoming, MPI.MIN), patient=True)
