"""The MPI job as a whole: joining it, waiting in it and ending it."""

import os
import sys
import time
from typing import NoReturn, TypeAlias

from mpi4py import MPI

from mpimst.base.errors import InputError
from mpimst.host.launch import launched, wrong_launcher

Communicator: TypeAlias = MPI.Intracomm


def world() -> MPI.Intracomm:
    return MPI.COMM_WORLD


def check_launcher(wanted: int | None) -> None:
    """Another MPI library's launcher starts separate one-rank jobs, which would all write the same result."""
    if world().size == 1 < launched()[1]:
        raise wrong_launcher(MPI.get_vendor()[0])
    if wanted not in (None, world().size):
        raise InputError(f"--ranks is {wanted}, but the launcher started {world().size}. Use only one of the two")


def ranks_on_node(comm: Communicator) -> int:
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    size = node.Get_size()
    node.Free()
    return size


def wait(request: MPI.Request, patient: bool) -> None:
    """Wait without MPI's spinning, which takes the core from ranks that still compute.

    A `patient` wait is for a slower rank, and sleeps. A transfer moves only while it is polled, so it does not.
    """
    sleep_after = time.perf_counter() + 0.002
    while not request.Test():
        if patient and time.perf_counter() > sleep_after:
            time.sleep(1e-4)
        else:
            os.sched_yield()


def abort(exit_code: int) -> NoReturn:
    """End every rank, from this one alone."""
    sys.stderr.flush()
    if world().size > 1:
        time.sleep(0.1)  # or the launcher may drop the last words
        world().Abort(exit_code)
    sys.exit(exit_code)
