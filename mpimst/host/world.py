"""The MPI job as a whole: joining it, waiting in it and ending it."""

import math
import os
import sys
import time
from typing import NoReturn, TypeAlias

from mpi4py import MPI

from mpimst.base.errors import InputError
from mpimst.host import peers
from mpimst.host.environment import launched
from mpimst.host.launch import wrong_launcher

Communicator: TypeAlias = MPI.Intracomm

# In seconds. A patient wait only yields its core at first, then sleeps in short naps, and then in long ones.
_SHORT_WAIT = 0.002
_LONG_WAIT = 1.0
_SHORT_NAP = 1e-4
_LONG_NAP = 2e-3

_first_look = math.inf  # seconds into a wait at which it first looks for a silent host


def world() -> MPI.Intracomm:
    return MPI.COMM_WORLD


def check_launcher(wanted: int | None) -> None:
    """Another MPI library's launcher starts separate one-rank jobs, which would all write the same result."""
    if world().size == 1 and launched().size > 1:
        raise wrong_launcher(MPI.get_vendor()[0])
    if wanted not in (None, world().size):
        raise InputError(f"--ranks is {wanted}, but the launcher started {world().size}. Use only one of the two")


def watch_other_hosts() -> None:
    """From now on, a wait for a host that has gone silent ends the job. Not for a program that has its own sockets."""
    global _first_look
    _first_look = _LONG_WAIT


def wait(request: MPI.Request, patient: bool) -> None:
    """Wait without MPI's spinning, which takes the core from ranks that still compute.

    A `patient` wait is for a slower rank, and sleeps. A transfer moves only while it is polled, so it does not.
    """
    began = time.perf_counter()
    next_look = _first_look
    probed_from = None
    while not request.Test():
        waited = time.perf_counter() - began
        if waited > next_look:
            if probed_from is None:
                peers.probe_peers()
                probed_from = waited
            elif waited - probed_from > peers.SILENCE:
                _abort_if_a_host_is_silent()
            next_look = waited + _LONG_WAIT
        if patient and waited > _SHORT_WAIT:
            time.sleep(_SHORT_NAP if waited < _LONG_WAIT else _LONG_NAP)
        else:
            os.sched_yield()


def _abort_if_a_host_is_silent() -> None:
    if address := peers.silent_peer():
        lost = f"the host at {address} has not answered rank {world().rank} for {peers.SILENCE} s"
        print(f"mpimst: error: {lost}. A run goes on with --resume, on any hosts", file=sys.stderr)
        abort(1)


def abort(exit_code: int) -> NoReturn:
    """End every rank, from this one alone."""
    sys.stderr.flush()
    if world().size > 1:
        time.sleep(0.1)  # or the launcher may drop the last words
        world().Abort(exit_code)
    sys.exit(exit_code)
