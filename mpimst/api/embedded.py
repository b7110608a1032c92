"""Running inside the caller's process, on its communicator or alone."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from mpimst.base.errors import InputError
from mpimst.base.units import parse_size
from mpimst.host.launch import join

if TYPE_CHECKING:
    from mpimst.host.world import Communicator
    from mpimst.mpc.machine import Machine


@contextmanager
def embedded(comm: "Communicator | None", memory: int | str | None, quiet: bool, *alike: object) -> Iterator["Machine"]:
    """A machine on `comm`, or on this process alone, with a budget of `memory`.

    It is an error unless every rank passes the same values for `alike`. Afterwards the process's BLAS threads are as
    they were.
    """
    join()
    # Importing these starts MPI, which `join` must do first, and which `import mpimst` must not do at all.
    from mpimst.host.concurrent import concurrent_runs
    from mpimst.mpc.start import on_communicator, require_alike, set_budget

    with concurrent_runs.one_blas_thread(), on_communicator(comm, quiet) as machine:
        with machine.agreed():
            set_budget(machine, in_bytes(memory))
            require_alike(machine, alike)
        with concurrent_runs.sharing_memory(machine.budget):
            yield machine


def in_bytes(memory: int | str | None) -> int | None:
    try:
        return None if memory is None else parse_size(str(memory))
    except ValueError as error:
        raise InputError(f"memory: {error}") from None
