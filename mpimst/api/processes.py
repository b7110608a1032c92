"""A run in new processes: through the command line, and a temporary folder."""

import os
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
from mpimst.readers.objects import BLOCK, Rows


def in_new_processes(
    source: list[Path] | Rows,
    ranks: int,
    out: Path | None,
    overwrite: bool,
    resume: bool,
    memory: int | None,
    quiet: bool,
    options: Options,
) -> Result:
    with tempfile.TemporaryDirectory(prefix="mpimst-") as work:
        if isinstance(source, Rows):
            _require_room(source, ranks, memory or fair_share(ranks), options)
            source = [_saved(source, Path(work, "points.npy"))]
        folder = out or Path(work, "out")
        values = asdict(options) | {
            "ranks": ranks,
            "memory": memory,
            "out": folder.absolute(),
            "overwrite": bool(overwrite),
            "resume": bool(resume),
        }
        _run([str(path.absolute()) for path in source] + _as_flags(values), quiet)
        return load(folder)


def _as_flags(values: dict[str, object]) -> list[str]:
    """The command line's spelling: True is a bare flag, and False and None are left out."""
    flags = []
    for name, value in values.items():
        if value is True:
            flags.append(flag(name))
        elif value is not None and value is not False:
            flags.append(f"{flag(name)}={value}")
    return flags


def _require_room(rows: Rows, ranks: int, limit: int, options: Options) -> None:
    """Before the disk is filled with a dense copy of what cannot be run."""
    (n, d), itemsize = rows.shape, min(rows.dtype.itemsize, 8)
    if n * d * itemsize > ranks * limit:
        from mpimst.jobs.admission import least_budget
        from mpimst.mpc.shares import Shape

        least = least_budget(Shape(n, d, itemsize, ranks), options)
        raise too_small(f"each rank needs {format_size(least)} for its share of {n:,} x {d:,} points", limit, least)


def _saved(rows: Rows, path: Path) -> Path:
    header = {"descr": rows.dtype.str, "fortran_order": False, "shape": tuple(map(int, rows.shape))}
    try:
        with path.open("wb") as file:
            np.lib.format.write_array_header_1_0(file, header)
            for part in chunks(len(rows), BLOCK // max(rows.shape[1], 1)):
                file.write(rows[part].tobytes())
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}. Set TMPDIR to another folder") from error
    return path


def _run(arguments: list[str], quiet: bool) -> None:
    command, said = [sys.executable, "-P", "-m", "mpimst", "run", *arguments], []
    streams: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    # With the environment as Python knows it: MPI, if it has started here, has added its own settings to the real one.
    with subprocess.Popen(command, env=os.environ, text=True, errors="replace", **streams) as job:
        try:
            for line in job.stderr or ():
                if line.startswith("mpimst: compiling"):  # the reason for a wait, however quiet the run
                    print(line, end="", file=sys.stderr)
                elif not re.match(r"\[ *[\d.]+ s\]", line):
                    said.append(line)
                elif not quiet:
                    print(line, end="", file=sys.stderr)
        except BaseException:
            job.terminate()
            raise
    if job.returncode:
        ours = re.search(r"^mpimst: (?:error: (.*)|(stopped .*))", "".join(said), re.MULTILINE)
        message = ours[1] or ours[2] if ours else f"the ranks ended with code {job.returncode}\n{''.join(said)}"
        raise BY_EXIT_CODE.get(job.returncode, MpimstError)(message)
