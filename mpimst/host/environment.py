"""What a launcher's variables say of this process, and how to keep them from a job that is none of the launcher's.

A launcher tells each rank in its environment how to join the others. Every program that the rank starts inherits
that, but cannot join in its place: MPI dies when it tries, and a second launcher waits for the cores of the first.
"""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from mpimst.host import slurm

OWN_LAUNCH = "_MPIMST_LAUNCHED"  # set in the ranks that --ranks has started
_ONE_NODE = "_MPIMST_ONE_NODE"  # set where the variables of an outer launcher have been dropped

# The variables that hold the number of ranks, and a process's own rank.
# Not SLURM_NTASKS, which a lone process in a batch script sees too.
_SIZE_AND_RANK = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)

# Prefixes of the variables that a launcher sets for a rank; then, of those among them that are the user's settings.
_OF_A_RANK = ("PMI_", "PMIX_", "HYDI_", "MPI_LOCAL", "OMPI_", "PRTE_LAUNCHED", "SLURM_STEP", "SLURM_PROCID")
_SETTINGS = ("OMPI_MCA_", "OMPI_ALLOW_", "PMIX_MCA_", "PMIX_PREFIX", "PMIX_INSTALL_PREFIX")
# Open MPI's launcher passes these to a rank in the form of settings.
_FALSE_SETTINGS = ("OMPI_MCA_orte_", "OMPI_MCA_ess", "OMPI_MCA_pmix", "OMPI_MCA_num_procs", "OMPI_MCA_initial_wdir")


class Place(NamedTuple):
    rank: int
    size: int


def launched() -> Place:
    """This process's place among those that a launcher started together; rank 0 of 1 if none did."""
    for size, rank in _SIZE_AND_RANK:
        if size in os.environ and (_is_by_mpiexec() or not slurm.is_left_over(size)):
            with suppress(ValueError):
                return Place(int(os.environ.get(rank, 0)), int(os.environ[size]))
    return Place(0, 1)


def may_start_ranks() -> bool:
    """Whether this process is alone. A launcher's only task is: it is often a shell or a notebook with many cores."""
    if OWN_LAUNCH in os.environ or launched().size > 1:
        return False
    # PMIx does not say how many it started. Only srun and Open MPI's launcher say it in variables of their own.
    return "PMIX_RANK" not in os.environ or _has_size()


def is_confined_to_node() -> bool:
    """Whether new ranks must share this process's cores, because a launcher has given out the rest or holds them."""
    if _ONE_NODE in os.environ or _is_by_mpiexec():
        return True
    if "SLURM_JOB_ID" in os.environ:
        return slurm.in_step()
    return _has_launcher()


def for_new_job() -> dict[str, str]:
    """The environment for a child that is to be an MPI job of its own, of one rank or with --ranks."""
    variables = dict(os.environ)
    if _has_launcher():
        variables = {name: value for name, value in variables.items() if not _is_of_a_rank(name)}
    if is_confined_to_node():
        # A launcher that sees SLURM calls srun, which waits for ever for the cores that this step holds.
        variables = {name: value for name, value in variables.items() if not slurm.is_for_launchers(name)}
        variables[_ONE_NODE] = "1"
    return variables


@contextmanager
def without_unusable_launcher() -> Iterator[None]:
    """Inside, MPI starts as a single rank if it has nobody to join, or no way to reach them.

    MPICH's launcher and `srun --mpi=pmi2` give each task one open socket, PMI_FD. It serves one start of MPI, so a
    script's second command finds it spent; and Python closes it in the processes that it starts.
    """
    hidden = {}
    if "PMI_FD" in os.environ and (launched().size == 1 or not _is_socket(os.environ["PMI_FD"])):
        hidden = {name: os.environ.pop(name) for name in list(os.environ) if _is_of_a_rank(name)}
    try:
        yield
    finally:
        os.environ.update(hidden)


def _has_launcher() -> bool:
    return _has_size() or "PMIX_RANK" in os.environ


def _has_size() -> bool:
    return any(size in os.environ for size, _ in _SIZE_AND_RANK)


def _is_by_mpiexec() -> bool:
    """Open MPI's or MPICH's, whose variables are newer than any of SLURM's beside them."""
    return "OMPI_COMM_WORLD_SIZE" in os.environ or "MPI_LOCALNRANKS" in os.environ


def _is_of_a_rank(name: str) -> bool:
    if name.startswith(_FALSE_SETTINGS):
        return True
    return name.startswith(_OF_A_RANK) and not name.startswith(_SETTINGS)


def _is_socket(descriptor: str) -> bool:
    try:
        return stat.S_ISSOCK(os.fstat(int(descriptor)).st_mode)
    except (OSError, ValueError):
        return False
