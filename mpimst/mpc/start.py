"""Making a machine: for a command, which owns its process, or on a communicator that a program lends."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy as np
from mpi4py import MPI

from mpimst.base.errors import InputError
from mpimst.base.units import GIB
from mpimst.host.allowance import pools, share_of
from mpimst.host.budget import Budget
from mpimst.host.compiler.library import process
from mpimst.host.terminal import columns
from mpimst.host.world import Communicator, wait, watch_other_hosts, world
from mpimst.mpc.ledger import Ledger, Progress
from mpimst.mpc.machine import Machine

_MOST_CORES = 1024
_MOST_POOLS = 8  # the least that a rank draws on, which are all that can decide its budget in practice


def owned(memory: int | None, quiet: bool) -> Machine:
    process.is_quiet = quiet
    watch_other_hosts()
    machine = _machine(world(), quiet, is_embedded=False)
    set_budget(machine, memory)
    machine.budget.tune_allocator()
    return machine


@contextmanager
def borrowed(comm: Communicator | None, quiet: bool) -> Iterator[Machine]:
    """A machine on a copy of `comm`, which keeps its messages apart."""
    if comm is not None and not (isinstance(comm, MPI.Intracomm) and comm != MPI.COMM_NULL):
        raise InputError(f"comm is {comm!r}, and must be an mpi4py intracommunicator that holds this rank")
    from mpimst.host.guests import guests

    with nullcontext() if MPI.Query_thread() == MPI.THREAD_MULTIPLE else guests.turn:
        comm = MPI.COMM_SELF if comm is None else comm
        with guests.setting_up if comm.size == 1 else nullcontext():  # two threads must not copy one at once
            own = comm.Dup()
        try:
            yield _machine(own, quiet, is_embedded=True)
        finally:
            own.Free()


def set_budget(machine: Machine, memory: int | None) -> None:
    """All ranks take the least of their budgets. Two rounds."""
    own = sorted(pools(), key=lambda pool: pool.size)[:_MOST_POOLS]
    names = np.zeros((1, _MOST_POOLS), np.int64)
    names[0, : len(own)] = [_digest(pool.name) for pool in own]
    of_all = machine.allgather(names)
    share = share_of(own, [int((of_all == name).any(axis=1).sum()) for name in names[0, : len(own)]])
    machine.budget.limit = int(machine.each(min(memory or share, 2**61)).min())


def require_alike(machine: Machine, arguments: object) -> None:
    digests = machine.each(_digest(arguments))
    for rank in np.flatnonzero(digests != digests[0])[:1]:
        raise InputError(f"rank {rank} was given other arguments than rank 0. Only their points may differ")


def _digest(value: object) -> int:
    return int.from_bytes(hashlib.blake2b(ascii(value).encode(), digest_size=7).digest())


def _machine(comm: Communicator, quiet: bool, is_embedded: bool) -> Machine:
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    if hasattr(os, "sched_getaffinity"):
        process.cores = _cores_of(node)
    on_node = node.Get_size()
    node.Free()
    if on_node < comm.size:
        _connect(comm)
    progress = None if quiet or comm.rank else Progress(columns())
    ledger = Ledger(progress, progress.advance) if progress else Ledger()
    return Machine(comm, Budget(GIB, on_node), ledger, is_embedded)


def _cores_of(node: MPI.Comm) -> set[int]:
    allowed = np.isin(np.arange(_MOST_CORES), list(os.sched_getaffinity(0))).view(np.uint8)
    wait(node.Iallreduce(MPI.IN_PLACE, allowed, MPI.MAX), patient=True)
    return set(np.flatnonzero(allowed).tolist())


def _connect(comm: Communicator) -> None:
    """The network makes its buffers at the first collective of each kind, and they are no part of the budget."""
    outgoing, incoming = np.zeros((2, comm.size, 8), np.int64)
    for collective in (comm.Ialltoallv, comm.Ialltoall):
        wait(collective(outgoing, incoming), patient=True)
