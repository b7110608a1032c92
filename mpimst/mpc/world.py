"""The MPI job as a whole: joining it, waiting in it and ending it."""

import os
import sys
import time
from typing import NoReturn

from mpi4py import MPI

from mpimst.errors import InputError

# Not SLURM_NTASKS, which a lone process in a batch script sees too.
_LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")


def world() -> MPI.Intracomm:
    return MPI.COMM_WORLD


def check_launcher() -> None:
    """Another MPI library's launcher starts separate one-rank jobs, which would all write the same result."""
    launched = next((os.environ[name] for name in _LAUNCHER_SIZES if name in os.environ), "1")
    if world().size == 1 and launched != "1":
        library = MPI.get_vendor()[0]
        raise InputError(
            f"the launcher started {launched} processes, but {library} sees each one alone. "
            f"Use the mpiexec that came with {library}, or give srun the --mpi option that it needs"
        )


def ranks_on_node() -> int:
    node = world().Split_type(MPI.COMM_TYPE_SHARED)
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
