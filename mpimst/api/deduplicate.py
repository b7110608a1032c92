"""Near duplicates, from Python."""

import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from mpimst.api.arguments import Pathname, PointsLike, count_of_ranks, scratch_path, source_of
from mpimst.api.embedded import embedded, in_bytes
from mpimst.api.processes import as_flags, as_paths, run_command
from mpimst.base.errors import InputError
from mpimst.base.options import OF_DEDUP, Options, checked_distance
from mpimst.readers.objects import Rows
from mpimst.readers.rows import load_libraries

if TYPE_CHECKING:
    from mpimst.host.world import Communicator


def deduplicate(
    points: PointsLike | Pathname | Sequence[Pathname],
    distance: float,
    *,
    against: PointsLike | Pathname | Sequence[Pathname] | None = None,
    metric: str = Options.metric,
    effort: int = Options.effort,
    seed: int = Options.seed,
    comm: "Communicator | None" = None,
    ranks: int | None = None,
    memory: int | str | None = None,
    scratch: Pathname | None = None,
    quiet: bool = True,
    dataset: str | None = None,
    columns: str | None = None,
    header: str | None = None,
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Find the rows that nearly repeat an earlier row, or a row of another set.

    A dropped row always has an earlier row that stays within `distance`. Few of the rows that stay are so near.

    Parameters
    ----------
    points : array, frame, column of vectors, sparse matrix, path, or list of paths
        As for `solve`.
    distance : float
        The greatest distance of a duplicate. Under the cosine it is 1 - cos.
    against : as `points`, optional
        Compare each row with those of this set, and not with the other rows of `points`.
    metric : {"euclidean", "cosine"}, default "euclidean"
    effort : int, default 2
        From 1 to 5. More misses fewer pairs, and takes longer.
    seed : int, default 0
    comm, ranks, memory, scratch, quiet, dataset, columns, header
        As for `solve`. The answer depends on none of the first five.

    Returns
    -------
    duplicate_of : ndarray of int64, shape (n,)
        -1 for a row that stays. Else an earlier row that stays, or with `against` a row of that set.
    distances : ndarray of float64, shape (n,)
        To that row, or NaN. Under `comm`, both are for the rows that this rank passed, or its share of the files'.

    Raises
    ------
    InputError
        If the points or an argument cannot be used.
    BudgetError
        If `memory` is too small. The message names a budget that works.

    Examples
    --------
    >>> import mpimst
    >>> duplicate_of, distances = mpimst.deduplicate([[0], [1], [2], [3], [0]], distance=1.5)
    >>> duplicate_of.tolist()
    [-1, 0, -1, 2, 0]
    >>> mpimst.deduplicate([[0], [9]], distance=1.5, against=[[5], [8]])[0].tolist()
    [-1, 1]
    """
    given = {"metric": metric, "effort": effort, "seed": seed, "dataset": dataset, "columns": columns, "header": header}
    if ranks is not None and comm is None:
        options = Options(**given)
        sources = _sources(points, against, options)
        machine_flags: dict[str, object] = {
            "ranks": count_of_ranks(ranks),
            "memory": in_bytes(memory),
            "scratch": scratch_path(scratch),
        }
        found = _in_new_processes(*sources, checked_distance(distance), options, machine_flags, quiet)
        _warn(sources)
        return found

    load_libraries(points)  # before the budget begins to count
    load_libraries(against)
    with embedded(comm, memory, quiet) as machine:
        # These need MPI, which `embedded` has started.
        from mpimst.jobs.dedup import admitted, deduplicated
        from mpimst.mpc.distributed import reshared
        from mpimst.mpc.start import offer_scratch, require_alike

        with machine.agreed():
            if ranks is not None:
                raise InputError("ranks starts new processes, so it does not go with comm")
            options = Options(**given)
            limit = checked_distance(distance)
            source, other = sources = _sources(points, against, options)
            paths = [isinstance(each, Rows) or each for each in sources]
            require_alike(machine, (options, limit, paths, scratch is None))
            scratch_folder = scratch_path(scratch)
        offer_scratch(machine, scratch_folder)
        with machine.agreed():
            findings = deduplicated(machine, *admitted(machine, source, other, options), limit, options)
            duplicate_of = findings.duplicate_of
            distances = findings.distances
            if isinstance(source, Rows):
                duplicate_of = reshared(machine, duplicate_of, len(source))
                distances = reshared(machine, distances, len(source))
    _warn(sources)
    return duplicate_of, distances


def _sources(points: object, against: object, options: Options) -> tuple[list[Path] | Rows, list[Path] | Rows | None]:
    return source_of(points, options), None if against is None else source_of(against, Options())


def _in_new_processes(
    source: list[Path] | Rows,
    against: list[Path] | Rows | None,
    distance: float,
    options: Options,
    machine_flags: dict[str, object],
    quiet: bool,
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    with tempfile.TemporaryDirectory(prefix="mpimst-") as work:
        answer = Path(work, "duplicates.npy")
        arguments = ["dedup", *as_paths(source, Path(work, "points.npy"))]
        arguments += as_flags({name: getattr(options, name) for name in OF_DEDUP} | machine_flags)
        arguments += as_flags({"distance": distance, "out": answer})
        if against is not None:
            arguments += ["--against", *as_paths(against, Path(work, "against.npy"))]
        run_command(arguments, quiet)
        _, duplicate_of, distances = np.load(answer).T
    return duplicate_of.astype(np.int64), distances.copy()


def _warn(sources: tuple[object, ...]) -> None:
    for source in sources:
        if isinstance(source, Rows) and source.warning:
            warnings.warn(source.warning, stacklevel=3)
