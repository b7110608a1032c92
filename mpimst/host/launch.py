"""Starting MPI in this process, and starting ranks with the launcher of the MPI library that mpi4py loads."""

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
from mpimst.host import environment, terminal

_LAUNCHER_NAMES = ("mpiexec", "mpirun", "mpiexec.mpich", "mpiexec.openmpi")
# What a library's launcher prints for `--version`. All other libraries descend from MPICH, whose launcher is Hydra.
_SIGNATURES = {"Open MPI": "Open MPI|OpenRTE", "Intel MPI": "Intel"}


def speaks_for_all() -> bool:
    """Of processes that MPI does not join, the first. The rest wait a little: their end could cut its words off."""
    if environment.launched().rank == 0:
        return True
    time.sleep(1)
    return False


def wrong_launcher(library: str) -> InputError:
    count = environment.launched().size
    protocol = "pmix" if library == "Open MPI" else "pmi2"
    return InputError(
        f"the launcher started {count} processes, but {library} sees each one alone. Start mpimst without one and with "
        f"--ranks {count}, or use the mpiexec that came with {library}, or srun --mpi={protocol}"
    )


def join(from_any_thread: bool = True) -> None:
    """Start MPI in this process, unless it has started.

    Some libraries and networks refuse calls from any thread, or are slower for allowing them.
    """
    import mpi4py

    if not from_any_thread:
        mpi4py.rc(thread_level="funneled")
    if "mpi4py.MPI" in sys.modules:
        _mpi()  # waits, if another thread is still importing it
    elif "OMPI_COMM_WORLD_SIZE" in os.environ:
        # Under Open MPI's launcher MPICH would abort, with words that name no remedy. So look before starting.
        mpi = _unstarted_mpi()
        library, _ = mpi.get_vendor()
        if library in ("MPICH", "MVAPICH", "Intel MPI"):
            raise wrong_launcher(library)
        mpi.Init_thread(mpi.THREAD_MULTIPLE if from_any_thread else mpi.THREAD_FUNNELED)
    else:
        with environment.without_unusable_launcher():
            _mpi()


def launch(ranks: int, arguments: Sequence[str]) -> NoReturn:
    """Become the launcher of `ranks` copies of this command. MPI must not have been loaded."""
    library, _ = _unstarted_mpi().get_vendor()
    command = [*_launcher(library, ranks), "-n", str(ranks), sys.executable, "-P", "-m", "mpimst", *arguments]
    variables = environment.for_new_job()
    variables[environment.OWN_LAUNCH] = "1"
    variables[terminal.PASSED_ON] = str(terminal.columns())
    os.execve(command[0], command, variables)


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


def _launcher(library: str, ranks: int) -> list[str]:
    """The launcher's path and options."""
    is_confined = environment.is_confined_to_node()
    mpiexec = _mpiexec_of(library)
    if mpiexec and library == "Open MPI":
        return [mpiexec, "--oversubscribe", "--bind-to", "none"]
    if mpiexec and is_confined:
        return [mpiexec, "-launcher", "fork", "-hosts", "localhost"]
    if mpiexec:
        return [mpiexec]

    problem = f"--ranks finds no mpiexec of {library}. Put the one that came with it on the PATH"
    srun = shutil.which("srun")
    if srun and is_confined:
        raise InputError(f"{problem}, or leave this job step and run: srun -n {ranks} mpimst ..., without --ranks")
    if srun and "SLURM_JOB_ID" in os.environ:  # as on a Cray, which has no other launcher
        return [srun, "--kill-on-bad-exit=1"]
    raise InputError(problem)


def _mpiexec_of(library: str) -> str | None:
    import subprocess  # here, to spare every rank the import

    signature = _SIGNATURES.get(library, "HYDRA")
    for path in _candidates():
        with suppress(OSError, subprocess.TimeoutExpired):
            version = subprocess.run([path, "--version"], stdin=subprocess.DEVNULL, capture_output=True, timeout=20)
            if re.search(signature, (version.stdout + version.stderr).decode(errors="replace")):
                return path
    return None


def _candidates() -> Iterator[str]:
    """Launchers of any library. Those installed with the loaded one come first, then Python's, then the PATH's."""
    folders = []
    with suppress(OSError):
        for lib_folder in re.findall(rb" (/.*)/libmpi(?:ch)?\.so", Path("/proc/self/maps").read_bytes()):
            folders.append(str(Path(os.fsdecode(lib_folder)).parent / "bin"))
    folders += [str(Path(sys.executable).parent), *os.get_exec_path()]
    for folder in dict.fromkeys(folders):  # each once, in order
        for name in _LAUNCHER_NAMES:
            if path := shutil.which(name, path=folder):
                yield path
