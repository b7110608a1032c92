"""Making a machine: for a command, which owns its process, or on a communicator that a program lends."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy as np
from mpi4py import MPI

from mpimst.base.errors import InputError
from mpimst.base.units import GIB
from mpimst.host.allowance import fair_share
from mpimst.host.budget import Budget
from mpimst.host.compiler.library import process
from mpimst.host.world import Communicator, ranks_on_node, world
from mpimst.mpc.ledger import Ledger, Progress
from mpimst.mpc.machine import Machine


def owned(memory: int | None, quiet: bool) -> Machine:
    ledger, process.is_quiet = _ledger(world(), quiet), quiet
    machine = Machine(world(), Budget(GIB, world().size), ledger)
    set_budget(machine, memory, ranks_on_node(world()))
    machine.budget.tune_allocator()
    return machine


@contextmanager
def borrowed(comm: Communicator | None, quiet: bool) -> Iterator[tuple[Machine, int]]:
    """A machine on a copy of `comm`, which keeps its messages apart, and how many of its ranks share this node."""
    if comm is not None and not (isinstance(comm, MPI.Intracomm) and comm != MPI.COMM_NULL):
        raise InputError(f"comm is {comm!r}, and must be an mpi4py intracommunicator that holds this rank")
    from mpimst.host.guests import guests

    with nullcontext() if MPI.Query_thread() == MPI.THREAD_MULTIPLE else guests.turn:
        comm = MPI.COMM_SELF if comm is None else comm
        with guests.setting_up if comm.size == 1 else nullcontext():  # two threads must not copy one at once
            own = comm.Dup()
        try:
            ledger = _ledger(own, quiet)
            yield Machine(own, Budget(GIB, own.size), ledger, is_embedded=True), ranks_on_node(own)
        finally:
            own.Free()


def set_budget(machine: Machine, memory: int | None, on_node: int) -> None:
    """All ranks take the least of their budgets. One round."""
    machine.budget.limit = int(machine.each(min(memory or fair_share(on_node), 2**61)).min())


def require_alike(machine: Machine, arguments: object) -> None:
    digests = machine.each(int.from_bytes(hashlib.blake2b(ascii(arguments).encode(), digest_size=7).digest()))
    for rank in np.flatnonzero(digests != digests[0])[:1]:
        raise InputError(f"rank {rank} was given other arguments than rank 0. Only their points may differ")


def _ledger(comm: Communicator, quiet: bool) -> Ledger:
    return Ledger() if quiet or comm.rank else Ledger(Progress())
