"""Which files an input names."""

import json
import re
from pathlib import Path
from typing import Any

from mpimst.base.errors import InputError
from mpimst.host.files import head_of, reading, unzipped
from mpimst.readers import lakehouse
from mpimst.readers.ann_folders import base_set
from mpimst.readers.columns import is_vector_name, listed
from mpimst.readers.formats import SUFFIXES, TEXT, Priority, named_format
from mpimst.readers.matrices import uncropped

# With checksums, and markers such as _SUCCESS.
_DOCUMENTATION = re.compile(r"(readme|licen[cs]e|copying|notice|notes|\w*sums)\b|_\w+$", re.IGNORECASE)
_SETTINGS = re.compile(r"(dataset_infos?|state|meta(data)?|manifest|config|schema)\.json|cache-\w+\.arrow")
_PARTITION = re.compile(r"[^_=][^=]*=.*|[\d-]+")  # key=value, a number or a date
_PART = re.compile(r"\d{6}_\d+(_copy_\d+)?|part-[\w-]+(\.c\d+)?")  # as Hive and Hadoop name them


def files_in(given: Path) -> tuple[list[Path], list[str]]:
    """The files of one input, in order; and what else a folder holds that could be mistaken for data."""
    with reading(given):
        if not given.is_dir():
            return [given], []
        if saved := _hugging_face_files(given):
            return saved, []
        folder = lakehouse.data_folder(given)
        entries = _entries(folder)
        found = base_set(_points_among(entries), entries)
        lakehouse.require_current(folder, found)
        subfolders = [path.name for path in entries if path.is_dir() and not path.name.startswith("_")]
    if not found:
        advice = f". Name the folders to read: {listed(subfolders)}" if subfolders else ""
        raise InputError(f"{given}: holds no file of points ({', '.join(SUFFIXES)}){advice}")
    _require_distinct_stems(found)
    taken = set(found)
    others = [path for path in entries if path not in taken and not _DOCUMENTATION.match(path.name)]
    return found, [str(path.relative_to(given)) for path in others]


def _entries(folder: Path) -> list[Path]:
    """What a folder holds, with each partition replaced by what that holds.

    A number or a date names a partition only where no file of points lies beside it.
    """
    paths = sorted((path for path in folder.iterdir() if not path.name.startswith(".")), key=_natural_order)
    has_points = any(named_format(path) and _may_be_data(path) for path in paths)
    entries = []
    for path in paths:
        if _PARTITION.fullmatch(path.name) and ("=" in path.name or not has_points) and path.is_dir():
            entries += _entries(path)
        else:
            entries.append(path)
    return entries


def _points_among(entries: list[Path]) -> list[Path]:
    """The files of the formats with the best priority, and any other that is numbered as one more of them."""
    files = [path for path in entries if _may_be_data(path)]
    format_of = {path: found for path in files if (found := named_format(path))}
    best_priority = min((found.priority for found in format_of.values()), default=None)
    best = {path for path, found in format_of.items() if found.priority == best_priority}

    # Beside s-1.npy, s-2.jsonl is the next shard, but s-1.jsonl holds its texts.
    best_stems = set(map(_stem, best))
    best_series = set(map(_series, best))
    taken = best | {path for path in format_of if _series(path) in best_series and _stem(path) not in best_stems}

    # Text is as often the labels of vectors in another format as it is the points.
    if best and all(format_of[path] is TEXT for path in best):
        for path, found in format_of.items():
            if path not in taken and (found.priority is Priority.SECOND or is_vector_name(path.name)):
                raise InputError(f"the points may be in {path} or in {min(best)}. Name the files to read")
    return [path for path in files if path in taken or (path not in format_of and _is_part(path, alone=not taken))]


def _is_part(path: Path, alone: bool) -> bool:
    """Whether a file without a known suffix is a part of a table. It is `alone` if no file has a known suffix."""
    if _PART.fullmatch(unzipped(path).name):
        return True
    return alone and not path.suffix and path.is_file() and head_of(path, 4) == b"PAR1"


def _may_be_data(path: Path) -> bool:
    is_hidden = path.name.startswith((".", "_", "~"))
    is_documentation = path.suffix.lower() == ".txt" and _DOCUMENTATION.fullmatch(path.stem)
    return not (is_hidden or is_documentation or _SETTINGS.fullmatch(path.name) or path.is_dir())


def _require_distinct_stems(paths: list[Path]) -> None:
    path_of_stem: dict[Path, Path] = {}
    for path in paths:
        earlier = path_of_stem.setdefault(_stem(path), path)
        if earlier != path:
            raise InputError(f"{earlier} and {path} may hold the same points. Name the files to read")


def _hugging_face_files(folder: Path) -> list[Path]:
    """The files that Hugging Face's `save_to_disk` lists; none for any other folder."""
    splits = _list_in_json(folder / "dataset_dict.json", "splits")
    if len(splits) > 1:
        raise InputError(f"{folder}: name the splits to read: {listed([str(folder / str(name)) for name in splits])}")
    if splits:
        folder = folder / Path(str(splits[0])).name
    files = _list_in_json(folder / "state.json", "_data_files")
    return [folder / str(file.get("filename")) for file in files if isinstance(file, dict)]


def _list_in_json(path: Path, key: str) -> list[Any]:
    if not path.is_file():
        return []
    try:
        value = json.loads(path.read_bytes())[key]
    except (ValueError, KeyError, TypeError):  # another program's file of that name
        return []
    return value if isinstance(value, list) else []


def _stem(path: Path) -> Path:
    return uncropped(path).with_suffix("") if named_format(path) else path


def _series(path: Path) -> str:
    """What the names of numbered shards have in common."""
    return re.sub(r"\d+", "0", _stem(path).name)


def _natural_order(path: Path) -> tuple[list[int | str], str]:
    words = re.split(r"(\d+)", path.name)  # every second one is a number
    return [int(word) if index % 2 else word for index, word in enumerate(words)], path.name
