"""A job in new processes: through the command line, and a temporary folder."""

import re
import subprocess
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from mpimst.api.result import Result, load
from mpimst.arrays import chunks
from mpimst.base.errors import BY_EXIT_CODE, InputError, MpimstError, too_small
from mpimst.base.options import Options, flag
from mpimst.base.units import format_size
from mpimst.host.allowance import fair_share
from mpimst.host.environment import for_new_job
from mpimst.readers.objects import BLOCK, Rows

_PROGRESS = re.compile(r"\[ *[\d.]+ s\]")  # such a line begins with the time, as in "[  1.5 s]"
_FAILURE = re.compile(r"^mpimst: (?:error: (?P<error>.*)|(?P<stop>stopped .*))", re.MULTILINE)


def in_new_processes(
    source: list[Path] | Rows,
    ranks: int,
    out: Path | None,
    overwrite: bool,
    resume: bool,
    memory: int | None,
    scratch: Path | None,
    quiet: bool,
    options: Options,
) -> Result:
    """Run `mpimst run --ranks` and load what it wrote. Rows in memory reach it through a temporary file."""
    with tempfile.TemporaryDirectory(prefix="mpimst-") as work:
        if isinstance(source, Rows) and not scratch:
            _require_room(source, ranks, memory or fair_share(ranks), options)
        folder = out or Path(work, "out")
        values = asdict(options) | {
            "ranks": ranks,
            "memory": memory,
            "scratch": scratch,
            "out": folder.absolute(),
            "overwrite": bool(overwrite),
            "resume": bool(resume),
        }
        run_command(["run", *as_paths(source, Path(work, "points.npy")), *as_flags(values)], quiet)
        return load(folder)


def as_paths(source: list[Path] | Rows, temporary: Path) -> list[str]:
    """For the command line. Rows in memory are saved to the `temporary` file."""
    paths = [_saved(source, temporary)] if isinstance(source, Rows) else source
    return [str(path.absolute()) for path in paths]


def as_flags(values: dict[str, object]) -> list[str]:
    """The command line's spelling: True is a bare flag, and False and None are left out."""
    flags = []
    for name, value in values.items():
        if value is True:
            flags.append(flag(name))
        elif value is not None and value is not False:
            flags.append(f"{flag(name)}={value}")
    return flags


def _require_room(rows: Rows, ranks: int, limit: int, options: Options) -> None:
    """Refuse what cannot be run, before the disk is filled with a dense copy of it."""
    n, d = rows.shape
    itemsize = min(rows.dtype.itemsize, 8)  # long doubles are held as float64
    if n * d * itemsize > ranks * limit:
        from mpimst.jobs.admission import least_budget
        from mpimst.mpc.shares import Shape

        least, with_scratch = (least_budget(Shape(n, d, itemsize, ranks, spills), options) for spills in (False, True))
        need = f"each rank needs {format_size(least)} for its share of {n:,} x {d:,} points"
        raise too_small(need, limit, least, with_scratch=with_scratch)


def _saved(rows: Rows, path: Path) -> Path:
    """Write a .npy file a block at a time."""
    header = {"descr": rows.dtype.str, "fortran_order": False, "shape": tuple(map(int, rows.shape))}
    try:
        with path.open("wb") as file:
            np.lib.format.write_array_header_1_0(file, header)
            for part in chunks(len(rows), BLOCK // max(rows.shape[1], 1)):
                file.write(rows[part].tobytes())
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}. Set TMPDIR to another folder") from error
    return path


def run_command(arguments: list[str], quiet: bool) -> None:
    """Run the command, pass on its progress, and raise its failure as the error that its exit code stands for."""
    command = [sys.executable, "-P", "-m", "mpimst", *arguments]
    messages = []
    streams: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    # The new ranks must see nothing of an MPI job that this process belongs to, or they would try to join it.
    with subprocess.Popen(command, env=for_new_job(), text=True, errors="replace", **streams) as job:
        try:
            for line in job.stderr or ():
                if line.startswith("mpimst: compiling"):  # the reason for a wait, however quiet the run
                    print(line, end="", file=sys.stderr)
                elif not _PROGRESS.match(line):
                    messages.append(line)
                elif not quiet:
                    print(line, end="", file=sys.stderr)
        except BaseException:
            job.terminate()
            raise
    if job.returncode:
        raise _failure(job.returncode, "".join(messages))


def _failure(exit_code: int, stderr: str) -> MpimstError:
    error_type = BY_EXIT_CODE.get(exit_code, MpimstError)
    reported = _FAILURE.search(stderr)
    if reported:
        return error_type(reported["error"] or reported["stop"])
    return error_type(f"the ranks ended with code {exit_code}\n{stderr}")
