"""Parquet, which is read a page of one column at a time."""

import os
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cached_property, partial
from pathlib import Path
from typing import Any, BinaryIO

from mpimst.base.errors import InputError
from mpimst.base.options import Options
from mpimst.base.units import KIB, MIB
from mpimst.host.budget import Budget
from mpimst.host.files import reading
from mpimst.readers.arrow.library import arrow, decoding, load
from mpimst.readers.arrow.page_sizes import bytes_to_read
from mpimst.readers.arrow.table import PEEKED_ROWS, open_table
from mpimst.readers.source import Source

# tests/readers/test_memory.py holds these three against measured peaks.
_USUAL_PAGES = 6 * MIB  # allowed in any case, since not every page's header is read
_DECODING = 6 * MIB  # a batch of values with its levels, and the stream's buffer
_PER_FOOTER_BYTE = 16  # the metadata, once parsed

# A writer cuts all its pages by one rule, so a sample of them shows how large they get.
_SAMPLED_CHUNKS = 64
_SAMPLED_PAGES = 32  # of each chunk

_PEEKED_BYTES = 512 * KIB  # of values that are decoded at once to see what a column holds


class ParquetTable:
    """An open Parquet file, as a `StoredTable`."""

    def __init__(self, file: Any, raw_file: BinaryIO, budget: Budget) -> None:
        self._file = file
        self._raw_file = raw_file
        self._budget = budget
        self._groups = [file.metadata.row_group(group) for group in range(file.metadata.num_row_groups)]
        self._largest_peek = 0
        self.schema = file.schema_arrow
        self.group_rows = [group.num_rows for group in self._groups]
        self.claimed_rows = file.metadata.num_rows

    def batches(self, group: int, column: str, batch_rows: int) -> Iterator[Any]:
        for batch in self._file.iter_batches(batch_rows, [group], [column], use_threads=False):
            yield batch[column]

    @contextmanager
    def peeking(self, group: int, column: str) -> Iterator[int]:
        """A refusal must know the input's shape to name a budget, so a large first page gets the room that it takes."""
        size = self._page_bytes(group, column, most_pages=2)  # the first may be a dictionary
        self._largest_peek = max(self._largest_peek, size)
        column_bytes = self.column_bytes(group, column)
        with self._budget.suspended(self._budget.need(size + _DECODING)) if size > _USUAL_PAGES else nullcontext():
            yield max(min(_PEEKED_BYTES * self.group_rows[group] // max(column_bytes, 1), PEEKED_ROWS), 1)

    def column_bytes(self, group: int, column: str) -> int:
        return sum(chunk.total_uncompressed_size for chunk in self._chunks(group, column))

    def declared_width(self, column: str) -> int | None:
        """The values in a row on average, if that is whole and saves unpacking a large page to look at row 0."""
        leaves = self._leaves_of[column]
        filled = [group for group, rows in enumerate(self.group_rows) if rows]
        if len(leaves) != 1 or self._page_bytes(filled[0], column, most_pages=2) <= _USUAL_PAGES:
            return None
        values = sum(group.column(leaves[0]).num_values for group in self._groups)
        width, remainder = divmod(values, sum(self.group_rows))
        return None if remainder else width

    def buffer(self, columns: list[str]) -> int:
        """This counts the peeks too, since each rank opens the file again when it holds its rows."""
        by_size = sorted(range(len(self._groups)), key=lambda group: -self._groups[group].total_byte_size)
        sampled = by_size[: max(_SAMPLED_CHUNKS // len(columns), 1)]
        pages = max(self._page_bytes(group, column, _SAMPLED_PAGES) for group in sampled for column in columns)
        footer = _PER_FOOTER_BYTE * self._file.metadata.serialized_size
        return max(pages, self._largest_peek, _USUAL_PAGES) + _DECODING + footer

    def _page_bytes(self, group: int, column: str, most_pages: int) -> int:
        """The leaves of a struct are read side by side."""
        return sum(bytes_to_read(self._raw_file, chunk, most_pages) for chunk in self._chunks(group, column))

    def _chunks(self, group: int, column: str) -> list[Any]:
        return [self._groups[group].column(leaf) for leaf in self._leaves_of[column]]

    @cached_property
    def _leaves_of(self) -> dict[str, list[int]]:
        """The numbers of the stored columns under each name. A name may itself have dots in it."""
        leaves = defaultdict(list)
        for leaf in range(self._file.metadata.num_columns):
            keys = self._file.schema.column(leaf).path.split(".")
            for depth in range(1, len(keys) + 1):
                leaves[".".join(keys[:depth])].append(leaf)
        return leaves


def parquet(path: Path, options: Options, budget: Budget) -> Source:
    load(path, "Parquet", budget)
    reopen = partial(_open, path, budget)
    with reopen() as table:
        if table.claimed_rows != sum(table.group_rows):
            raise InputError(f"{path}: is damaged: it claims {table.claimed_rows:,} rows, and its row groups do not")
        return open_table(path, "Parquet", options.columns, table, reopen)


@contextmanager
def _open(path: Path, budget: Budget) -> Iterator[ParquetTable]:
    # Through Python's file, pyarrow would hold one more copy of each page. So it gets a file of its own.
    with (
        reading(path),
        path.open("rb") as raw_file,
        decoding(path, "Parquet"),
        arrow().OSFile(os.fsencode(path.absolute())) as stream,
    ):
        file = arrow().parquet.ParquetFile(
            stream, buffer_size=256 * KIB, pre_buffer=False, page_checksum_verification=True
        )
        yield ParquetTable(file, raw_file, budget)
