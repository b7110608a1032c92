"""Parquet, which is read a page of one column at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpimst.base.errors import InputError
from mpimst.base.options import Options
from mpimst.base.units import KIB, MIB
from mpimst.host.budget import Budget
from mpimst.host.files import reading
from mpimst.readers.arrow.library import arrow, decoding, load
from mpimst.readers.arrow.table import Columnar, open_table

_PAGES = 12 * MIB  # pages of numbers are of 1 MiB, as a rule
_CELLS_A_PAGE = 1024  # a writer looks at a page's size only after so many, however long they are


class Pages:
    def __init__(self, file: Any) -> None:
        self._file, self.schema = file, file.schema_arrow
        self._groups = list(map(file.metadata.row_group, range(file.metadata.num_row_groups)))
        self.sizes = [group.num_rows for group in self._groups]

    def batches(self, group: int, field: str, height: int) -> Iterator[Any]:
        return (batch[field] for batch in self._file.iter_batches(height, [group], [field], use_threads=False))

    def buffer(self, fields: list[str]) -> int:
        """A page of text is held packed and unpacked, and so is the dictionary before it."""
        schema, wanted, page = self._file.schema, set(fields), 0
        for place in range(len(schema)):
            column = schema.column(place)
            if column.physical_type == "BYTE_ARRAY" and {column.path, column.path.split(".")[0]} & wanted:
                for chunk in (group.column(place) for group in self._groups):
                    size = chunk.total_uncompressed_size
                    page = max(page, size * _CELLS_A_PAGE // max(chunk.num_values, _CELLS_A_PAGE))
        return _PAGES + 4 * page + 16 * self._file.metadata.serialized_size

    @property
    def claimed(self) -> int:
        return self._file.metadata.num_rows


def parquet(path: Path, options: Options, budget: Budget) -> Columnar:
    load(path, "Parquet", budget)
    with _open(path) as pages:
        if pages.claimed != sum(pages.sizes):
            raise InputError(f"{path}: is damaged: it claims {pages.claimed:,} rows, and its row groups do not")
        return open_table(path, "Parquet", options.columns, pages, _open)


@contextmanager
def _open(path: Path) -> Iterator[Pages]:
    with reading(path), path.open("rb") as stream, decoding(path, "Parquet"):
        file = arrow().parquet.ParquetFile
        yield Pages(file(stream, buffer_size=256 * KIB, pre_buffer=False, page_checksum_verification=True))
