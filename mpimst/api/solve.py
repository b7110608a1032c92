"""A run, from Python."""

import inspect
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from numpy.typing import ArrayLike

from mpimst.api.embedded import embedded, in_bytes
from mpimst.api.processes import in_new_processes
from mpimst.api.result import Result, result_of
from mpimst.base.errors import InputError
from mpimst.base.options import DECLARED, Options, whole_number
from mpimst.readers.objects import Rows
from mpimst.readers.rows import as_rows

if TYPE_CHECKING:
    from mpimst.host.world import Communicator

Pathname = str | os.PathLike[str]


class _Sparse(Protocol):
    def tocsr(self) -> Any: ...


def solve(
    points: ArrayLike | _Sparse | Pathname | Sequence[Pathname],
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
    """The tree and the tours of an (n, d) array, a frame or a sparse matrix, or of the points in files or folders.

    It runs in this process alone; or on every rank of `comm`, each with its own rows or the same paths; or in
    `ranks` new processes. With `out` it also writes a result folder. The other keywords are the options of
    `mpimst run`. Raises MpimstError, on every rank of `comm` alike.
    """
    for name in options.keys() - DECLARED.keys():
        raise TypeError(f"solve() got an unexpected keyword argument {name!r}")
    if ranks is not None and comm is None:
        ranks, chosen, folder = whole_number("ranks", ranks, 1), Options(**options), _folder(out, overwrite, resume)
        source = _paths(points) or as_rows(points, chosen)
        result = in_new_processes(source, ranks, folder, overwrite, resume, in_bytes(memory), quiet, chosen)
        _warn_of(source, result.manifest)
        return result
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
    _warn_of(source, manifest)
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


def _warn_of(source: list[Path] | Rows, manifest: dict[str, Any]) -> None:
    """After the last round, since a warning may be raised as an error, and on some ranks only."""
    if isinstance(source, Rows) and source.warning:
        warnings.warn(source.warning, stacklevel=3)
    elif "left_out" in manifest:
        warnings.warn(f"left out {manifest['left_out']} of the input. Choose with columns=", stacklevel=3)
