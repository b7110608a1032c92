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

_SHORT_WAIT, _LONG_WAIT = 0.002, 1.0  # seconds
_first_look = math.inf  # when a wait first looks at the other hosts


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
    began, next_look, probed_from = time.perf_counter(), _first_look, 0.0
    while not request.Test():
        waited = time.perf_counter() - began
        if waited > next_look:
            probed_from = probed_from or waited
            _look_at_hosts(waited - probed_from)
            next_look = waited + _LONG_WAIT
        if patient and waited > _SHORT_WAIT:
            time.sleep(1e-4 if waited < _LONG_WAIT else 2e-3)
        else:
            os.sched_yield()


def _look_at_hosts(probed_for: float) -> None:
    if not probed_for:
        peers.probe_peers()
    elif probed_for > peers.SILENCE and (address := peers.silent_peer()):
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
