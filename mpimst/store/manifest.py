"""A result folder's names, manifest and checksums. Nothing here needs MPI."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from mpimst.arrays import Array, chunks, row_bytes
from mpimst.arrays.hashing import scramble
from mpimst.base.errors import InputError
from mpimst.base.units import MIB
from mpimst.host.files import crc32_of
from mpimst.host.hdf5 import open_file

FORMAT = 1
MANIFEST = "manifest.json"
WHOLE = "result.h5"  # virtual datasets over the parts
WORK = ".mpimst"
KEPT = "kept_parts"  # the manifest's entry for the files of --keep
TOKENS = "[0-9a-f]" * 14  # the names of jobs' folders in WORK

EDGES = "mst/edges"
WEIGHTS = "mst/weights"
ARCS = "euler/arcs"
ORDER = "tsp/order"
STEPS = "tsp/steps"
NODES = "tsp/nodes"
VIEW = "view/xy"
INDICES = "graph/indices"
DISTANCES = "graph/distances"
CLUMPS = "clumps/labels"
CLUMP_LINKS = "clumps/indices"

_DATASETS_UP_TO = {"tree": (EDGES, WEIGHTS), "euler": (EDGES, WEIGHTS, ARCS), "tour": (EDGES, WEIGHTS, ARCS, ORDER)}
_OPTIONAL = STEPS, VIEW, NODES  # a result holds them if it has their checksums
_BLOCK_BYTES = 4 * MIB  # read at once, where no dataset is kept

Datasets = Callable[[str], Array]  # this rank's share of one of a result's datasets, which is read when it is needed


@contextmanager
def manifest_of(folder: Path) -> Iterator[dict[str, Any]]:
    """The manifest of a result whose files are all there. Inside, a missing or odd entry is an InputError."""
    path = folder / MANIFEST
    try:
        text = path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        if any((folder / WORK).glob(f"{TOKENS}/old/{MANIFEST}")):
            raise InputError(
                f"{folder}: a job is replacing the result, or was killed in that. The next run there restores it"
            ) from None
        raise InputError(f"{folder}: holds no result (there is no {MANIFEST})") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    try:
        manifest = json.loads(text)
        if manifest["format"] != FORMAT:
            raise InputError(f"{path}: has format {manifest['format']}, and this mpimst reads format {FORMAT}")
        for name in files_of(manifest):
            if not (folder / name).is_file():
                raise InputError(f"{folder}: {name} is missing")
        yield manifest
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: is damaged ({error!r})") from error


def files_of(manifest: Mapping[str, Any]) -> list[str]:
    """The names of all that hold a result's data."""
    return [*manifest["parts"], *(part["name"] for part in manifest.get(KEPT, ())), WHOLE]


def layouts(manifest: Mapping[str, Any]) -> dict[str, tuple[int, Array]]:
    """For each dataset that the result should hold, its length, and an empty array of its type and shape."""
    n = int(manifest["n"])
    pairs = np.empty((0, 2), np.int64)
    known: dict[str, tuple[int, Array]] = {
        EDGES: (n - 1, pairs),
        WEIGHTS: (n - 1, np.empty(0)),
        ARCS: (2 * n - 2, pairs),
        ORDER: (n, np.empty(0, np.int64)),
        STEPS: (n, np.empty(0)),
        VIEW: (n, np.empty((0, 2), np.float32)),
        NODES: (n, np.empty(0, np.int64)),
    }
    checksums = manifest["checksums"] if manifest["parts"] else {}  # a result that was never written has none
    held = {key: known[key] for key in _DATASETS_UP_TO[manifest["stop_after"]]}
    held |= {key: known[key] for key in _OPTIONAL if key in checksums}
    k = int(manifest.get("neighbours", 0))
    if k:
        held |= {INDICES: (n, np.empty((0, k), np.int64)), DISTANCES: (n, np.empty((0, k)))}
    clumps = int(manifest.get("clumps", 0))
    if clumps:
        held |= {CLUMPS: (n, np.empty(0, np.int64)), CLUMP_LINKS: (clumps, np.empty((0, k), np.int64))}
    return held


def require_neighbours(manifest: Mapping[str, Any], purpose: str) -> None:
    if not manifest.get("neighbours"):
        raise InputError(f"{purpose} needs a result that has neighbours. Run it again with --neighbours 15")


def length_of(path: Path, key: str, like: Array) -> int:
    """The rows of the dataset `key` in one file. It must have the type of `like`, and rows of that shape."""
    with open_file(path) as file:
        if key not in file:
            raise InputError(f"{path}: holds no {key}")
        dataset = file[key]
        same_type = dataset.dtype.str[1:] == like.dtype.str[1:]  # but for the byte order, which comes first
        if not (same_type and dataset.ndim == like.ndim and dataset.shape[1:] == like.shape[1:]):
            raise InputError(f"{path}: {key} has type {dataset.dtype} and shape {dataset.shape}")
        return len(dataset)


def require_length(path: Path, key: str, found: int, wanted: int) -> None:
    if found != wanted:
        raise InputError(f"{path}: {key} has {found:,} rows, and should have {wanted:,}")


def require_checksum(folder: Path, key: str, found: str, wanted: str) -> None:
    if found != wanted:
        raise InputError(f"{folder}: {key} has changed since it was written (its checksum differs)")


def require_kept_part(folder: Path, part: Mapping[str, Any]) -> None:
    require_checksum(folder, part["name"], str(crc32_of(folder / part["name"])), str(part["crc32"]))


def words_of(rows: Array) -> Array:
    """The rows' bytes as 8-byte words."""
    return np.ascontiguousarray(rows).ravel().view(np.uint64)


def sum_of_hashes(words: Array, first: int = 0) -> np.uint64:
    """What these words add to a dataset's checksum, if the first is its word number `first`. See docs/format.md."""
    sums = []
    for part in chunks(len(words), 2**16):
        word_numbers = first + np.arange(part.start, part.stop)
        sums.append(scramble(words[part] ^ scramble(word_numbers)).sum())
    return np.array(sums, np.uint64).sum()


def require_intact(folder: Path, manifest: Mapping[str, Any]) -> None:
    """Check every part against the manifest's types, lengths and checksums, in one pass and in little memory."""
    paths = [folder / name for name in manifest["parts"]]
    for key, (length, like) in layouts(manifest).items():
        require_length(folder, key, sum(length_of(path, key, like) for path in paths), length)
        require_length(folder / WHOLE, key, length_of(folder / WHOLE, key, like), length)
        total = 0
        words_before = 0
        for block in _blocks(paths, key, like):
            words = words_of(block)
            total = (total + int(sum_of_hashes(words, words_before))) % 2**64
            words_before += len(words)
        require_checksum(folder, key, f"{total:016x}", manifest["checksums"][key])
    for part in manifest.get(KEPT, ()):
        require_kept_part(folder, part)


def _blocks(paths: list[Path], key: str, like: Array) -> Iterator[Array]:
    for path in paths:
        with open_file(path) as file:
            dataset = file[key]
            for rows in chunks(len(dataset), _BLOCK_BYTES // row_bytes(like)):
                yield dataset[rows]


def read_whole(folder: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    """The manifest and the datasets, joined from the parts and checked."""
    arrays = {}
    with manifest_of(folder) as manifest:
        for key, (length, like) in layouts(manifest).items():
            paths = [folder / name for name in manifest["parts"]]
            require_length(folder, key, sum(length_of(path, key, like) for path in paths), length)
            arrays[key] = np.concatenate([like, *(_read(path, key) for path in paths)])
            require_checksum(folder, key, f"{sum_of_hashes(words_of(arrays[key])):016x}", manifest["checksums"][key])
        return manifest, arrays


def _read(path: Path, key: str) -> Array:
    with open_file(path) as file:
        return file[key][:]
