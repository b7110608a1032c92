"""The folders of nearest-neighbour benchmarks, as big-ann's and TEXMEX's: a base set, its queries and their answers."""

import re
from pathlib import Path

from mpimst.base.errors import InputError
from mpimst.readers.matrices import BINS, VECS, uncropped, vector_suffix

_BASE = {"base", "database"}
_QUERIES = {"query", "queries", "learn"}
_GROUND_TRUTH = {"gt", "groundtruth", "truth", "neighbors", "neighbours", "distances"}
_SIZE = re.compile(r"\d+[kmb](?![a-z])", re.IGNORECASE)  # as in base.10M.fbin


def base_set(files: list[Path], entries: list[Path]) -> list[Path]:
    """Of the `files` of points among a folder's `entries`, those that are neither queries nor ground truth."""
    if not any(map(_has_benchmark_format, files)):
        return files
    vectors = [path for path in files if not _words(path) & _GROUND_TRUTH]
    base = [path for path in vectors if not _words(path) & _QUERIES]
    if any(map(_has_benchmark_format, base)):
        _require_one_size(base)
        return base
    # Queries alone may be all that a user has, unless the base set is there in a form that was not recognised.
    for path in entries:
        if _words(path) & _BASE and not _words(path) & (_QUERIES | _GROUND_TRUTH) and path.is_file():
            raise InputError(f"the points may be in {path} or in {(vectors or files)[0]}. Name the files to read")
    return vectors or files


def _has_benchmark_format(path: Path) -> bool:
    return vector_suffix(path) in VECS | BINS


def _words(path: Path) -> set[str]:
    """In lower case: testQuery10K.fbin has test, query, k and fbin."""
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", path.name)}


def _require_one_size(base: list[Path]) -> None:
    """A smaller base set is the beginning of a larger one."""
    first_by_name: dict[str, Path] = {}
    for path in base:
        if _words(path) & _BASE:
            name = _SIZE.sub("", uncropped(path).name)
            other = first_by_name.setdefault(f"{path.parent}/{name}", path)
            if other != path:
                raise InputError(f"{other} and {path} may hold the same points. Name the files to read")
