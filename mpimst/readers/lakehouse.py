"""Folders of Delta, Iceberg, Hudi and their kin, whose files need not be the table's rows.

Such a table keeps the files of rows that it has replaced or deleted, and a log says which files are current. Reading
that log in full is the job of the format's own library. So a folder is read only where a glance at the log shows that
all of its files are current. Any other is refused, with a recipe that exports the current rows.
"""

import json
import os
import re
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

from mpimst.base.errors import InputError
from mpimst.host.files import open_bytes

_DATA_SUFFIXES = (".parquet", ".orc", ".avro")
_HUDI_FILE = re.compile(r"(?P<file_group>.+)_\d+-\d+-\d+_(?P<instant>\d{14,17})\.parquet")
_HUDI_COMMIT = re.compile(r"(?P<instant>\d+)(_\d+)?\.(?P<action>commit|deltacommit|replacecommit)")
_DUCKLAKE_FILE = re.compile(r"ducklake-[0-9a-f-]{36}(-delete)?\.parquet")


class _Format(NamedTuple):
    name: str
    is_root: Callable[[Path], bool]
    subfolders: str  # a pattern for the paths, from the root, of the folders that hold a table's files
    is_current: Callable[[Path, Path, list[Path]], bool]  # given the root, the folder and the files found in that
    recipe: Callable[[Path], str]  # given the root


def data_folder(folder: Path) -> Path:
    """Where a folder's files are: an Iceberg table keeps them in `data`."""
    return folder / "data" if _iceberg_metadata(folder) and (folder / "data").is_dir() else folder


def require_current(folder: Path, files: list[Path]) -> None:
    """Refuse the `files` that were found in `folder`, if they belong to a table and may not be its current rows."""
    real_folder = folder.resolve()
    real_files = [real_folder / path.relative_to(folder) for path in files]
    # The folder may lie within a table, and its subfolders may be tables of their own.
    files_below: dict[Path, list[Path]] = {above: [] for above in (real_folder, *real_folder.parents)}
    for path in real_files:
        for above in path.parents:
            files_below.setdefault(above, []).append(path)
    for root, in_table in files_below.items():
        for table_format in _FORMATS:
            if not _is_table_of(table_format, root, real_folder):
                continue
            if not _is_surely_current(table_format, root, real_folder, in_table):
                raise _refusal(folder, table_format.name, table_format.recipe(root), is_whole=root == real_folder)

    # These two show by their files' names, even in a copy that lacks the log.
    if any(_DUCKLAKE_FILE.fullmatch(path.name) for path in files):
        raise _refusal(folder, "a DuckLake", "in DuckDB, COPY (FROM lake.my_table) TO 'points.parquet'")
    if _has_hudi_versions(files):
        raise _refusal(folder, "a Hudi", _spark_recipe("hudi", real_folder))


def _is_table_of(table_format: _Format, root: Path, folder: Path) -> bool:
    """A folder may lie below a table and be no part of it, as an export of it may."""
    if root in folder.parents and not re.fullmatch(table_format.subfolders, folder.relative_to(root).as_posix()):
        return False
    return table_format.is_root(root)


def _is_surely_current(table_format: _Format, root: Path, folder: Path, files: list[Path]) -> bool:
    try:
        return table_format.is_current(root, folder, files)
    except (ValueError, LookupError, TypeError, AttributeError):  # the log is not as expected
        return False


def _refusal(folder: Path, format_name: str, recipe: str, is_whole: bool = True) -> InputError:
    relation = "is" if is_whole else "holds files of"
    return InputError(
        f"{folder}: {relation} {format_name} table, whose files may hold replaced or deleted rows. "
        f"Export it as Parquet: {recipe}"
    )


def _spark_recipe(format_name: str, root: Path) -> str:
    return f"spark.read.format({format_name!r}).load({str(root)!r}).write.parquet('points')"


def _is_delta_current(root: Path, folder: Path, files: list[Path]) -> bool:
    """Replay the log, unless it is long enough to have a checkpoint."""
    log = sorted((root / "_delta_log").iterdir())
    if any(".checkpoint." in path.name for path in log):
        return False
    current = {}  # each file's `add` action
    for commit in log:
        if not re.fullmatch(r"\d+\.json", commit.name):
            continue
        for line in commit.read_text().split("\n"):
            action = json.loads(line.strip() or "{}")
            if added := action.get("add"):
                current[root / unquote(added["path"])] = added
            if (removed := action.get("remove")) is not None:
                current.pop(root / unquote(removed["path"]), None)
            settings = (action.get("metaData") or {}).get("configuration") or {}
            if settings.get("delta.columnMapping.mode", "none") != "none":
                return False  # the files have other names for the columns, and keep those that were dropped
    in_folder = {path for path in current if path.is_relative_to(folder)}
    return in_folder == set(files) and not any(current[path].get("deletionVector") for path in files)


def _iceberg_metadata(root: Path) -> Path | None:
    """The newest of a table's metadata files, which are named `00012-UUID.metadata.json` or `v12.metadata.json`."""
    by_version = defaultdict(list)
    for path in (root / "metadata").glob("*.metadata.json*"):
        version = re.match(r"v?(\d+)", path.name)
        if version and path.suffix in (".json", ".gz"):
            by_version[int(version[1])].append(path)
    return max(by_version[max(by_version)]) if by_version else None


def _is_iceberg_current(root: Path, folder: Path, files: list[Path]) -> bool:
    """Whether the current snapshot's totals are those of all data files on the disk."""
    with open_bytes(_iceberg_metadata(root) or root) as file:
        metadata = json.load(file)
    snapshots = {snapshot["snapshot-id"]: snapshot for snapshot in metadata["snapshots"]}
    totals = snapshots[metadata["current-snapshot-id"]]["summary"]
    stored = [path for path in root.rglob("*") if path.suffix in _DATA_SUFFIXES and path.parent != root / "metadata"]
    stored_bytes = sum(path.stat().st_size for path in stored)
    return (
        int(totals["total-data-files"]) == len(stored)
        and int(totals.get("total-files-size", stored_bytes)) == stored_bytes
        and int(totals.get("total-delete-files", 0)) == 0
        and {path for path in stored if path.is_relative_to(folder)} == set(files)
        and (folder != root / "data" or len(files) == len(stored))
        and not _has_dropped_columns(metadata)
    )


def _has_dropped_columns(metadata: dict[str, Any]) -> bool:
    """Older files would still hold them."""
    columns = {
        schema["schema-id"]: {field["id"] for field in schema["fields"]} for schema in metadata.get("schemas", [])
    }
    return any(ids - columns[metadata["current-schema-id"]] for ids in columns.values())


def _is_hudi_current(root: Path, folder: Path, files: list[Path]) -> bool:
    """Whether each file is the only version of its rows, was committed, and has no log of changes beside it."""
    names = [_HUDI_FILE.fullmatch(path.name) for path in files]
    if files and not any(names) and root in folder.parents:
        return True  # other files, which merely lie below the table
    timeline = [*(root / ".hoodie").iterdir(), *(root / ".hoodie").glob("timeline/*")]
    commits = [commit for path in timeline if (commit := _HUDI_COMMIT.fullmatch(path.name))]
    instants = {commit["instant"] for commit in commits}
    return (
        bool(files)
        and all(name and name["instant"] in instants for name in names)
        and not any(commit["action"] == "replacecommit" for commit in commits)
        and not _has_hudi_versions(files)
        and not any(log for parent in {path.parent for path in files} for log in parent.glob(".*.log.*"))
    )


def _has_hudi_versions(files: list[Path]) -> bool:
    """Whether two files are versions of one file group."""
    groups = [(path.parent, name["file_group"]) for path in files if (name := _HUDI_FILE.fullmatch(path.name))]
    return len(set(groups)) < len(groups)


def _is_paimon(root: Path) -> bool:
    return os.path.isfile(root / "schema/schema-0") and (root / "snapshot").is_dir()  # noqa: PTH113 (never raises)


def _never(root: Path, folder: Path, files: list[Path]) -> bool:
    return False


_FORMATS = (
    _Format(
        name="a Delta",
        is_root=lambda root: (root / "_delta_log").is_dir(),
        subfolders=r"[^/]+=.*|\w\w|_change_data.*",  # partitions, or random prefixes
        is_current=_is_delta_current,
        recipe=lambda root: f"polars.scan_delta({str(root)!r}).sink_parquet('points.parquet')",
    ),
    _Format(
        name="an Iceberg",
        is_root=lambda root: _iceberg_metadata(root) is not None,
        subfolders=r"data(/.*)?|[^/]+=.*",  # a table that was migrated from Hive has its partitions beside `metadata`
        is_current=_is_iceberg_current,
        recipe=lambda root: f"polars.scan_iceberg({str(_iceberg_metadata(root))!r}).sink_parquet('points.parquet')",
    ),
    _Format(
        name="a Hudi",
        is_root=lambda root: (root / ".hoodie").is_dir(),
        subfolders=r".*",
        is_current=_is_hudi_current,
        recipe=lambda root: _spark_recipe("hudi", root),
    ),
    _Format(
        name="a Paimon",
        is_root=_is_paimon,
        subfolders=r"bucket-.*|[^/]+=.*",
        is_current=_never,
        recipe=lambda root: _spark_recipe("paimon", root),
    ),
    _Format(
        name="a Lance",
        is_root=lambda root: any(root.glob("_versions/*.manifest")),
        subfolders=r"data|_deletions",
        is_current=_never,
        recipe=lambda root: f"pyarrow.parquet.write_table(lance.dataset({str(root)!r}).to_table(), 'points.parquet')",
    ),
)
