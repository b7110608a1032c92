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

_PAPERS = re.compile(r"(readme|licen[cs]e|copying|notice|notes|\w*sums)\b|_\w+$", re.IGNORECASE)  # and markers
_SETTINGS = re.compile(r"(dataset_infos?|state|meta(data)?|manifest|config|schema)\.json|cache-\w+\.arrow")
_PARTITION = re.compile(r"[^_=][^=]*=.*|[\d-]+")
_PART = re.compile(r"\d{6}_\d+(_copy_\d+)?|part-[\w-]+(\.c\d+)?")  # as Hive and Hadoop name them


def files_in(given: Path) -> tuple[list[Path], list[str]]:
    """The files of one input, in order; and what else a folder holds that could be mistaken for data."""
    with reading(given):
        if not given.is_dir():
            return [given], []
        if saved := _saved_data_set(given):
            return saved, []
        folder = lakehouse.data_folder(given)
        entries = _entries(folder)
        found = base_set(_points_among(entries), entries)
        lakehouse.require_current(folder, found)
        folders = [path.name for path in entries if path.is_dir() and path.name[0] != "_"]
    if not found:
        advice = f". Name the folders to read: {listed(folders)}" if folders else ""
        raise InputError(f"{given}: holds no file of points ({', '.join(SUFFIXES)}){advice}")
    stems: dict[Path, Path] = {}
    for path in found:
        if (twin := stems.setdefault(_stem(path), path)) != path:
            raise InputError(f"{twin} and {path} may hold the same points. Name the files to read")
    taken = set(found)
    others = [path for path in entries if path not in taken and not _PAPERS.match(path.name)]
    return found, [str(path.relative_to(given)) for path in others]


def _entries(folder: Path) -> list[Path]:
    """With those of its partitions in their place. A number or a date names one only where no file of points is."""
    paths = sorted((path for path in folder.iterdir() if path.name[0] != "."), key=_natural_order)
    has_points = any(named_format(path) and _may_be_data(path) for path in paths)
    found = []
    for path in paths:
        is_partition = _PARTITION.fullmatch(path.name) and ("=" in path.name or not has_points) and path.is_dir()
        found += _entries(path) if is_partition else [path]
    return found


def _points_among(entries: list[Path]) -> list[Path]:
    """The files of the best priority, and any other that is numbered as one more of them."""
    files = [path for path in entries if _may_be_data(path)]
    formats = {path: found for path in files if (found := named_format(path))}
    best = min((found.priority for found in formats.values()), default=None)
    first = {path for path, found in formats.items() if found.priority == best}
    stems, series = set(map(_stem, first)), set(map(_series, first))
    taken = first | {path for path in formats if _series(path) in series and _stem(path) not in stems}
    if first and all(formats[path] is TEXT for path in first):
        for path in formats:
            if path not in taken and (formats[path].priority is Priority.SECOND or is_vector_name(path.name)):
                raise InputError(f"the points may be in {path} or in {min(first)}. Name the files to read")
    return [path for path in files if path in taken or (path not in formats and _is_part(path, alone=not taken))]


def _is_part(path: Path, alone: bool) -> bool:
    """Whether a file without a known suffix is a part of a table."""
    if _PART.fullmatch(unzipped(path).name):
        return True
    return alone and not path.suffix and path.is_file() and head_of(path, 4) == b"PAR1"


def _may_be_data(path: Path) -> bool:
    is_paper = path.suffix.lower() == ".txt" and _PAPERS.fullmatch(path.stem)
    return path.name[0] not in "._~" and not is_paper and not _SETTINGS.fullmatch(path.name) and not path.is_dir()


def _saved_data_set(folder: Path) -> list[Path]:
    """The files that Hugging Face's `save_to_disk` lists."""
    if splits := _setting(folder / "dataset_dict.json", "splits"):
        if len(splits) > 1:
            raise InputError(f"{folder}: name the splits to read: {listed([str(folder / str(at)) for at in splits])}")
        folder = folder / Path(str(splits[0])).name
    files = _setting(folder / "state.json", "_data_files")
    return [folder / str(file.get("filename")) for file in files if isinstance(file, dict)]


def _setting(path: Path, key: str) -> list[Any]:
    try:
        value = json.loads(path.read_bytes())[key] if path.is_file() else []
    except (ValueError, KeyError, TypeError):  # another program's file of that name
        return []
    return value if isinstance(value, list) else []


def _stem(path: Path) -> Path:
    return uncropped(path).with_suffix("") if named_format(path) else path


def _series(path: Path) -> str:
    return re.sub(r"\d+", "0", _stem(path).name)


def _natural_order(path: Path) -> tuple[list[int | str], str]:
    words = re.split(r"(\d+)", path.name)
    return [int(word) if place % 2 else word for place, word in enumerate(words)], path.name
