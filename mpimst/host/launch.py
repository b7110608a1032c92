"""Starting ranks with the launcher of the MPI library that mpi4py loads, and noticing another's."""

import importlib
import os
import re
import shutil
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from mpimst.base.errors import InputError, MpimstError
from mpimst.host import terminal

# Not SLURM_NTASKS, which a lone process in a batch script sees too.
_LAUNCHERS = {
    "OMPI_COMM_WORLD_SIZE": "OMPI_COMM_WORLD_RANK",
    "PMI_SIZE": "PMI_RANK",
    "SLURM_STEP_NUM_TASKS": "SLURM_PROCID",
}
_NAMES = ("mpiexec", "mpirun", "mpiexec.mpich", "mpiexec.openmpi")
_SIGNATURES = {"Open MPI": "Open MPI|OpenRTE", "Intel MPI": "Intel"}  # in `--version`; the rest descend from MPICH
_OWN_LAUNCH = "_MPIMST_LAUNCHED"


def launched() -> tuple[int, int]:
    """This process's number and how many were started, as the launcher says."""
    for size, rank in _LAUNCHERS.items():
        with suppress(KeyError, ValueError):
            return int(os.environ.get(rank, 0)), int(os.environ[size])
    return 0, 1


def speaks_for_all() -> bool:
    """Of processes that MPI does not join, the first. The rest wait a little: their end could cut its words off."""
    if launched()[0]:
        time.sleep(1)
    return not launched()[0]


def is_launched() -> bool:
    """One task of srun's is most often an interactive shell, from which ranks can still be started."""
    return _OWN_LAUNCH in os.environ or launched()[1] > 1 or "PMI_SIZE" in os.environ or "PMIX_RANK" in os.environ


def wrong_launcher(library: str) -> InputError:
    count, protocol = launched()[1], "pmix" if library == "Open MPI" else "pmi2"
    return InputError(
        f"the launcher started {count} processes, but {library} sees each one alone. Start mpimst without one and with "
        f"--ranks {count}, or use the mpiexec that came with {library}, or srun --mpi={protocol}"
    )


def join(from_any_thread: bool = True) -> None:
    """Start MPI in this process. Under Open MPI's launcher MPICH would abort, with words that name no remedy.

    Some libraries and networks refuse calls from any thread, or are slower for allowing them.
    """
    import mpi4py

    if not from_any_thread:
        mpi4py.rc(thread_level="funneled")
    if "OMPI_COMM_WORLD_SIZE" not in os.environ or "mpi4py.MPI" in sys.modules:
        _mpi()
    elif (library := _unstarted_mpi().get_vendor()[0]) in ("MPICH", "MVAPICH", "Intel MPI"):
        raise wrong_launcher(library)
    else:
        _mpi().Init_thread(_mpi().THREAD_MULTIPLE if from_any_thread else _mpi().THREAD_FUNNELED)


def launch(ranks: int, arguments: Sequence[str]) -> NoReturn:
    """Become the launcher of `ranks` copies of this command. MPI must not have been loaded."""
    launcher = _launcher(_unstarted_mpi().get_vendor()[0])
    command = [*launcher, "-n", str(ranks), sys.executable, "-P", "-m", "mpimst", *arguments]
    os.execve(command[0], command, os.environ | {_OWN_LAUNCH: "1", terminal.PASSED_ON: str(terminal.columns())})


def _unstarted_mpi() -> Any:
    import mpi4py

    mpi4py.rc(initialize=False, finalize=True)
    return _mpi()


def _mpi() -> Any:
    try:
        return importlib.import_module("mpi4py.MPI")
    except (ImportError, RuntimeError) as error:
        advice = "Load your cluster's MPI module, or run: pip install mpich"
        raise MpimstError(f"MPI cannot be loaded ({str(error).splitlines()[0]}). {advice}") from error


def _launcher(library: str) -> list[str]:
    import subprocess

    for path in _candidates():
        with suppress(OSError, subprocess.TimeoutExpired):
            said = subprocess.run([path, "--version"], stdin=subprocess.DEVNULL, capture_output=True, timeout=20)
            if re.search(_SIGNATURES.get(library, "HYDRA"), (said.stdout + said.stderr).decode(errors="replace")):
                return [path, "--oversubscribe", "--bind-to", "none"] if library == "Open MPI" else [path]
    if "SLURM_JOB_ID" in os.environ and (srun := shutil.which("srun")):  # as on a Cray, which has no other
        return [srun, "--kill-on-bad-exit=1"]
    raise InputError(f"--ranks finds no mpiexec of {library}. Put the one that came with it on the PATH")


def _candidates() -> Iterator[str]:
    """Those beside the library itself come first."""
    folders = [str(Path(sys.executable).parent), *os.get_exec_path()]
    with suppress(OSError):
        libraries = re.findall(rb" (/.*)/libmpi(?:ch)?\.so", Path("/proc/self/maps").read_bytes())
        folders = [str(Path(os.fsdecode(folder)).parent / "bin") for folder in libraries] + folders
    found = (shutil.which(name, path=folder) for folder in dict.fromkeys(folders) for name in _NAMES)
    return filter(None, found)
