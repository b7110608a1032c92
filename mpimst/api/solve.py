"""A run, from Python."""

import inspect
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mpimst.api.embedded import embedded, in_bytes
from mpimst.api.result import Result, load, result_of
from mpimst.base.errors import BY_EXIT_CODE, InputError, MpimstError
from mpimst.base.options import DECLARED, Options, flag, whole_number
from mpimst.readers.rows import as_rows

if TYPE_CHECKING:
    from mpimst.host.world import Communicator

Pathname = str | os.PathLike[str]


def solve(
    points: ArrayLike | Pathname | Sequence[Pathname],
    *,
    comm: "Communicator | None" = None,
    ranks: int | None = None,
    out: Pathname | None = None,
    overwrite: bool = False,
    resume: bool = False,
    memory: int | str | None = None,
    quiet: bool = True,
    **options: Any,
) -> Result:
    """The tree and the tours of an (n, d) array, or of the points in files or folders.

    It runs in this process alone; or on every rank of `comm`, each with its own rows or the same paths; or in
    `ranks` new processes. With `out` it also writes a result folder. The other keywords are the options of
    `mpimst run`. Raises MpimstError, on every rank of `comm` alike.
    """
    for name in options.keys() - DECLARED.keys():
        raise TypeError(f"solve() got an unexpected keyword argument {name!r}")
    if ranks is not None and comm is None:
        return _in_new_processes(
            points, whole_number("ranks", ranks, 1), out, overwrite, resume, memory, quiet, options
        )
    with embedded(comm, memory, quiet) as machine:
        from mpimst.jobs.run import run
        from mpimst.mpc.start import require_alike
        from mpimst.store.stored import Stored

        with machine.agreed():
            if ranks is not None:
                raise InputError("ranks starts new processes, so it does not go with comm")
            chosen, folder = Options(**options), _folder(out, overwrite, resume)
            source = _paths(points) or as_rows(points, chosen)
            require_alike(machine, (chosen, folder, overwrite, resume, isinstance(source, list) and source))
        manifest, arrays = run(machine, source, folder, chosen, overwrite, resume)
        if folder and not arrays:
            with machine.agreed():
                stored = Stored(machine, folder)
                arrays = {key: stored.checked(key) for key in stored.layouts}
    return result_of(manifest, arrays, comm, memory, None if isinstance(source, list) else len(source))


def _with_options(signature: inspect.Signature) -> inspect.Signature:
    """So that `help` and a notebook's completion list each option with its default."""
    options = [option.replace(kind=option.KEYWORD_ONLY) for option in inspect.signature(Options).parameters.values()]
    return signature.replace(parameters=[*list(signature.parameters.values())[:-1], *options])


solve.__signature__ = _with_options(inspect.signature(solve))  # type: ignore[attr-defined]


def _paths(points: Any) -> list[Path]:
    """Empty for an array."""
    given = points if isinstance(points, list | tuple) else [points]
    return [Path(path) for path in given] if all(isinstance(path, str | os.PathLike) for path in given) else []


def _folder(out: Pathname | None, overwrite: bool, resume: bool) -> Path | None:
    if out is None and (overwrite or resume):
        raise InputError("overwrite and resume need out")
    return None if out is None else Path(out)


def _in_new_processes(
    points: Any,
    ranks: int,
    out: Pathname | None,
    overwrite: bool,
    resume: bool,
    memory: int | str | None,
    quiet: bool,
    chosen: dict[str, Any],
) -> Result:
    """Through the command line, and a temporary folder."""
    options = Options(**chosen)
    with tempfile.TemporaryDirectory(prefix="mpimst-") as work:
        folder, paths = _folder(out, overwrite, resume) or Path(work, "out"), _paths(points)
        if not paths:
            paths = [Path(work, "points.npy")]
            np.save(paths[0], as_rows(points, options))
        values = asdict(options) | {"ranks": ranks, "memory": in_bytes(memory), "out": folder.absolute()}
        arguments = [f"{flag(name)}={value}" for name, value in values.items() if value is not None]
        arguments += ["--overwrite"] * bool(overwrite) + ["--resume"] * bool(resume)
        _run([*(str(path.absolute()) for path in paths), *arguments], quiet)
        return load(folder)


def _run(arguments: list[str], quiet: bool) -> None:
    command, said = [sys.executable, "-P", "-m", "mpimst", "run", *arguments], []
    streams: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    # With the environment as Python knows it: MPI, if it has started here, has added its own settings to the real one.
    with subprocess.Popen(command, env=os.environ, text=True, errors="replace", **streams) as job:
        try:
            for line in job.stderr or ():
                if not re.match(r"\[ *[\d.]+ s\]", line):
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
