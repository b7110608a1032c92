"""A table as the user's Parquet or CSV file. Every rank writes its own rows, and rank 0 then puts the parts in place.

The parts lie in a hidden folder beside the file until all are whole. A large Parquet table stays such a folder.
"""

import io
import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mpimst.base.errors import InputError
from mpimst.base.units import MIB
from mpimst.mpc.machine import Machine
from mpimst.readers.arrow.library import arrow, load, load_conversions
from mpimst.store.folder import sync, writing
from mpimst.tables.batches import coalesced
from mpimst.tables.csv_text import write_csv

PARQUET = ".parquet"
LARGEST_FILE = 256 * MIB  # of Parquet's values in memory. Beyond that, one rank would take too long to join the parts
_MOST_GROUP_BYTES = 32 * MIB
_GROUPS_IN_A_BATCH = 4
_MARK = b"mpimst"  # in the metadata of every Parquet file, by which a folder is known to be one that may be replaced
_PART = re.compile(r"part-\d{5,}\.parquet")


def needs_arrow(path: Path, has_kept: bool) -> bool:
    """Whether a file is one for this module, and else for `store/export.py`."""
    return path.suffix.lower() == PARQUET or (has_kept and path.suffix.lower() == ".csv")


class TableFile:
    def __init__(self, machine: Machine, path: Path, drafts: Path) -> None:
        self._machine = machine
        self._path = path
        self._drafts = drafts
        self._is_parquet = path.suffix.lower() == PARQUET

    def require_types(self, schema: Any) -> None:
        """Local. A caller that has much to do before `write` asks this first."""
        for field in schema if self._is_parquet else ():
            try:
                arrow().parquet.ParquetWriter(io.BytesIO(), arrow().schema([field])).close()
            except (arrow().ArrowNotImplementedError, arrow().ArrowInvalid):
                raise InputError(
                    f"{self._path}: Parquet cannot hold the column {field.name!r} of {field.type}"
                ) from None

    def write(self, schema: Any, batches: Iterable[Any]) -> int:
        """The table of all ranks' batches, in the ranks' order. Returns its rows. One round beside the batches' own."""
        machine = self._machine
        self.require_types(schema)
        totals = [0, 0]  # rows and bytes

        def counted() -> Iterator[Any]:
            for batch in batches:
                totals[0] += len(batch)
                totals[1] += batch.nbytes
                yield batch

        with writing(self._path):
            if self._is_parquet:
                self._write_parquet(self._part(machine.rank), schema, counted())
            else:
                with self._part(machine.rank).open("wb") as file:
                    write_csv(file, schema, counted(), with_header=machine.rank == 0)
            sync(self._part(machine.rank))
            rows, size = machine.each(totals).sum(axis=0).tolist()
            if machine.rank == 0:
                stays_a_folder = self._is_parquet and size > LARGEST_FILE
                self._replace_with(self._drafts / "parts" if stays_a_folder else self._one_file(schema))
        return rows

    def _part(self, rank: int) -> Path:
        return self._drafts / "parts" / f"part-{rank:05d}{self._path.suffix.lower()}"

    def _write_parquet(self, path: Path, schema: Any, batches: Iterable[Any]) -> None:
        group_bytes = min(self._machine.budget.batch_bytes // _GROUPS_IN_A_BATCH, _MOST_GROUP_BYTES)
        # A dictionary would only slow the numbers down, and those of vectors most of all.
        texts = [field.name for field in schema if re.match(r"(large_)?string|dictionary", str(field.type))]
        marked = schema.with_metadata({_MARK: b""})
        with path.open("wb") as file, arrow().parquet.ParquetWriter(file, marked, use_dictionary=texts) as writer:
            for batch in coalesced(batches, group_bytes):
                writer.write_batch(batch)
                del batch

    def _one_file(self, schema: Any) -> Path:
        parts = [self._part(rank) for rank in range(self._machine.ranks)]
        if len(parts) == 1:
            return parts[0]
        whole = self._drafts / "whole"
        if self._is_parquet:
            self._write_parquet(whole, schema, (batch.cast(schema) for part in parts for batch in _row_groups(part)))
        else:
            with whole.open("wb") as file:
                for part in parts:
                    with part.open("rb") as text:
                        shutil.copyfileobj(text, file)
                    part.unlink()
        sync(whole)
        return whole

    def _replace_with(self, new: Path) -> None:
        """Only a file can take another's place in one step."""
        _require_replaceable(self._path)
        old = self._drafts / "old"
        if os.path.lexists(self._path) and (new.is_dir() or self._path.is_dir()):
            self._path.rename(old)
        try:
            new.replace(self._path)
        except OSError:
            if os.path.lexists(old):
                old.rename(self._path)
            raise


@contextmanager
def new_table(machine: Machine, path: Path) -> Iterator[TableFile]:
    """Makes sure, before any work, that every rank can write there. Two rounds."""
    load(path, "Parquet" if path.suffix.lower() == PARQUET else "a CSV file with kept columns or lists", machine.budget)
    if path.suffix.lower() != PARQUET:
        load_conversions(machine.budget)
    drafts = path.with_name(f".mpimst-{machine.each(int.from_bytes(os.urandom(6)))[0]:012x}")
    try:
        with writing(path):
            if machine.rank == 0:
                _require_replaceable(path)
                drafts.mkdir()
                (drafts / "parts").mkdir()
            machine.barrier()
            (drafts / f"rank-{machine.rank}").touch()
        yield TableFile(machine, path, drafts)
    finally:
        if machine.rank == 0:
            shutil.rmtree(drafts, ignore_errors=True)


def _row_groups(path: Path) -> Iterator[Any]:
    with path.open("rb") as raw, arrow().parquet.ParquetFile(raw, pre_buffer=False) as file:
        for group in range(file.num_row_groups):
            yield from file.read_row_group(group, use_threads=False).to_batches()


def _require_replaceable(path: Path) -> None:
    if path.is_dir() and not (path.suffix.lower() == PARQUET and all(map(_is_our_part, path.iterdir()))):
        raise InputError(f"{path}: is a folder, with files that mpimst did not write")


def _is_our_part(path: Path) -> bool:
    with suppress(OSError, arrow().ArrowException), path.open("rb") as file:
        return bool(_PART.fullmatch(path.name)) and _MARK in (arrow().parquet.read_metadata(file).metadata or {})
    return False
