"""A run, from Python."""

import inspect
import warnings
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpimst.api.arguments import Pathname, PointsLike, count_of_ranks, scratch_path, source_of
from mpimst.api.embedded import embedded, in_bytes
from mpimst.api.processes import in_new_processes
from mpimst.api.result import Result, result_of, with_origin
from mpimst.base.errors import InputError
from mpimst.base.options import DECLARED, Options
from mpimst.readers.objects import Rows
from mpimst.readers.rows import load_libraries

if TYPE_CHECKING:
    from mpimst.host.world import Communicator


def solve(
    points: PointsLike | Pathname | Sequence[Pathname],
    *,
    comm: "Communicator | None" = None,
    ranks: int | None = None,
    out: Pathname | None = None,
    overwrite: bool = False,
    resume: bool = False,
    memory: int | str | None = None,
    scratch: Pathname | None = None,
    quiet: bool = True,
    neighbors: int | None = None,
    **options: Any,
) -> Result:
    """Find the minimum spanning tree of some points, its Euler tour, and a travelling-salesman tour.

    It runs in this process alone, unless `comm` or `ranks` is given.

    Parameters
    ----------
    points : array, frame, column of vectors, sparse matrix, path, or list of paths
        n points in d dimensions. A frame may be pandas', Polars', or any other with the Arrow stream interface. If it
        holds only numbers it is taken whole. Otherwise it gives its one column of vectors, or else its columns of
        numbers but for ids and labels. A path names a file or a folder, as for `mpimst run`.
    comm : mpi4py.MPI.Intracomm, optional
        Run on every rank of this communicator. Each passes its own rows, or all pass the same paths.
    ranks : int, optional
        Run in so many new processes. -1 is one for each core that this process may use.
    out : path, optional
        Also write a result folder, with checkpoints on the way.
    overwrite : bool, default False
        Replace a result that is in `out` already.
    resume : bool, default False
        Go on from the checkpoints in `out`.
    memory : int or str, optional
        Each rank's budget, in bytes or as in "2G". The default is a fair share of the node.
    scratch : path, optional
        A folder on a local disk, for what does not fit `memory`. The result is the same, and is returned in memory.
    quiet : bool, default True
        False prints progress to stderr.
    neighbors : int, optional
        Another spelling of the option `neighbours`.
    **options
        The options of `mpimst run`, with underscores for hyphens. The usual ones are `metric` ("euclidean" or
        "cosine"), `neighbours` (how many to keep for each row), `stop_after` ("tree", "euler" or "tour"), `effort`
        (1 to 5) and `seed`. `paper=True` runs the algorithm as the paper's theorem states it. With files and `out`,
        `keep="id,text"` stores those columns with the result.

    Returns
    -------
    Result
        Under `comm`, this rank's share of it.

    Raises
    ------
    InputError
        If the points, an argument or `out` cannot be used. Under `comm`, every error is raised on all ranks alike.
    BudgetError
        If `memory` is too small. The message names a budget that works.

    Warns
    -----
    UserWarning
        If columns were left out, or one that is named like an id was taken as a coordinate.

    Examples
    --------
    >>> import mpimst
    >>> result = mpimst.solve([[0, 0], [3, 4], [0, -1]])
    >>> result.edges.tolist()
    [[0, 2], [0, 1]]
    >>> result.weights.tolist()
    [1.0, 5.0]
    """
    unknown = sorted(options.keys() - DECLARED.keys())
    if unknown:
        raise TypeError(f"solve() got an unexpected keyword argument {unknown[0]!r}")

    if ranks is not None and comm is None:
        count = count_of_ranks(ranks)
        chosen = _options(options, neighbors)
        folder = _folder(out, overwrite, resume, chosen)
        source = source_of(points, chosen)
        result = in_new_processes(
            source, count, folder, overwrite, resume, in_bytes(memory), scratch_path(scratch), quiet, chosen
        )
        _warn(source, result.manifest)
        return with_origin(result, folder, points)

    load_libraries(points)  # before the budget begins to count
    with embedded(comm, memory, quiet) as machine:
        # These need MPI, which `embedded` has started.
        from mpimst.jobs.run import run
        from mpimst.mpc.start import offer_scratch, require_alike
        from mpimst.store.result import as_store, as_stored
        from mpimst.store.stored import Stored

        with machine.agreed():
            if ranks is not None:
                raise InputError("ranks starts new processes, so it does not go with comm")
            chosen = _options(options, neighbors)
            folder = _folder(out, overwrite, resume, chosen)
            source = source_of(points, chosen)
            paths = source if isinstance(source, list) else None
            require_alike(machine, (chosen, folder, overwrite, resume, paths, scratch is None))
            scratch_folder = scratch_path(scratch)
        offer_scratch(machine, scratch_folder)
        manifest, datasets = run(machine, source, folder, chosen, overwrite, resume)
        with machine.agreed():
            arrays = {key: as_stored(as_store(datasets.pop(key)).read()) for key in list(datasets)}
        if folder and not arrays:  # a resumed run found the whole result in the folder
            with machine.agreed():
                stored = Stored(machine, folder)
                arrays = {key: stored.checked(key) for key in stored.layouts}
    _warn(source, manifest)
    own_rows = len(source) if isinstance(source, Rows) else None
    return with_origin(result_of(manifest, arrays, comm, memory, own_rows), folder, points)


def _with_options(signature: inspect.Signature) -> inspect.Signature:
    """So that `help` and a notebook's completion list each option with its default, in place of `**options`."""
    named = [parameter for parameter in signature.parameters.values() if parameter.kind != parameter.VAR_KEYWORD]
    options = [
        inspect.Parameter(option.name, inspect.Parameter.KEYWORD_ONLY, default=option.default, annotation=option.type)
        for option in fields(Options)
    ]
    return signature.replace(parameters=named + options)


solve.__signature__ = _with_options(inspect.signature(solve))  # type: ignore[attr-defined]


def _options(given: dict[str, Any], neighbors: int | None) -> Options:
    if neighbors is None:
        return Options(**given)
    if "neighbours" in given:
        raise InputError("neighbors and neighbours are two spellings of one option. Give only one")
    return Options(**given, neighbours=neighbors)


def _folder(out: Pathname | None, overwrite: bool, resume: bool, options: Options) -> Path | None:
    if out is None and options.keep:
        raise InputError("keep needs out, where the columns are stored")
    if out is None and (overwrite or resume):
        raise InputError("overwrite and resume need out")
    return None if out is None else Path(out)


def _warn(source: list[Path] | Rows, manifest: dict[str, Any]) -> None:
    """Only after the last round, since a warning may be raised as an error, and on some ranks only."""
    if isinstance(source, Rows) and source.warning:
        warnings.warn(source.warning, stacklevel=3)
    elif "left_out" in manifest and not manifest.get("keep"):
        warnings.warn(f"left out {manifest['left_out']} of the input. Choose with columns=", stacklevel=3)
    if manifest.get("search_capped"):
        from mpimst.jobs.summary import capped_search  # which would load MPI

        warnings.warn(capped_search(manifest), stacklevel=3)
