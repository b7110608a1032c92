"""Whatever exports Arrow data, as a `Frame` or as one column of vectors: pyarrow, Polars, DuckDB and others.

The data comes through Arrow's PyCapsule interface, so no exporter is imported, and floats and integers are not copied.
"""

import json
from bisect import bisect_right
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpimst.arrays import Array, bounds
from mpimst.base.errors import InputError
from mpimst.readers.arrow import to_numpy
from mpimst.readers.arrow.library import arrow
from mpimst.readers.frames.frame import ColumnKind, Frame, kind_of_entries, sample_of, side_by_side
from mpimst.readers.objects import Rows


def exports_arrow(points: object) -> bool:
    return hasattr(points, "__arrow_c_stream__") or hasattr(points, "__arrow_c_array__")


def from_arrow(points: Any) -> Frame | Rows | None:
    """A table as a frame, or a column of vectors as rows.

    None for any other column, if pyarrow is not installed, or if it does not know one of the exporter's types.
    """
    try:
        pyarrow = arrow()
    except ImportError:
        return None
    try:
        reader = pyarrow.RecordBatchReader.from_stream(points)
    except (TypeError, pyarrow.ArrowException):  # no stream of record batches, and nothing has been read yet
        return _vector_column(points)
    try:
        return _frame(reader.read_all())
    except (OSError, pyarrow.ArrowException) as error:
        raise InputError(f"the points' Arrow stream cannot be read: {error}") from error


def _vector_column(points: Any) -> Frame | Rows | None:
    pyarrow = arrow()
    try:
        if hasattr(points, "__arrow_c_stream__"):
            entries = pyarrow.chunked_array(points)
        else:
            entries = pyarrow.chunked_array([pyarrow.array(points)])
    except pyarrow.ArrowException:
        return None
    if pyarrow.types.is_struct(entries.type):  # Arrow's other spelling of a table
        return _frame(pyarrow.Table.from_arrays(entries.flatten(), entries.type.names))
    column = _ArrowColumn("", entries)
    return column.vectors("the points") if column.kind() is ColumnKind.VECTORS else None


def _frame(table: Any) -> Frame:
    # A table that came from pandas holds that frame's index among its columns.
    index = json.loads((table.schema.metadata or {}).get(b"pandas", "{}")).get("index_columns", [])
    named = zip(table.column_names, table.columns, strict=True)
    columns = [_ArrowColumn(name, entries) for name, entries in named if name not in index]

    def as_matrix(positions: Sequence[int]) -> Rows | None:
        taken = [columns[position] for position in positions]
        if all(column.number_type() is not None for column in taken):
            return side_by_side(taken, may_round=True)
        return None

    return Frame(table.num_rows, columns, as_matrix)


@dataclass(frozen=True)
class _ArrowColumn:
    name: Hashable
    entries: Any  # a pyarrow.ChunkedArray

    def number_type(self) -> np.dtype[Any] | None:
        """The type of the values, if they are numbers or categories that are numbers."""
        data_type = getattr(self.entries.type, "storage_type", self.entries.type)
        if arrow().types.is_dictionary(data_type):
            data_type = data_type.value_type
        return to_numpy.number_type(data_type)

    def kind(self) -> ColumnKind:
        types = arrow().types
        if self.number_type() is not None:
            return ColumnKind.OTHER if types.is_dictionary(self.entries.type) else ColumnKind.NUMBERS
        if types.is_temporal(self.entries.type) or not len(self.entries):
            return ColumnKind.OTHER
        sample = sample_of(self.entries.is_valid().to_numpy())
        return kind_of_entries(self.entries[row].as_py() for row in sample.tolist())

    def numbers(self, owner: str) -> Rows:
        if self.number_type() is None:
            raise InputError(f"{owner} holds {self.entries.type}, not real numbers")
        return self._rows(owner)

    def vectors(self, owner: str) -> Rows:
        (_, leaf_type), *others = to_numpy.leaves((), self.entries.type)
        if others or to_numpy.number_type(to_numpy.item_type(leaf_type)) is None:
            raise InputError(f"{owner} holds {self.entries.type}, not vectors of real numbers")
        return self._rows(owner)

    def _rows(self, owner: str) -> Rows:
        matrices: list[Array] = []
        for chunk in self.entries.chunks:
            if not len(chunk):
                continue
            try:
                leaf = to_numpy.descend(chunk, ())
                width = matrices[0].shape[1] if matrices else to_numpy.first_width(leaf)
                matrices.append(to_numpy.as_matrix(leaf, width))
            except to_numpy.RowError as error:
                row_in_chunk, fault = error.args
                row = sum(map(len, matrices)) + row_in_chunk
                raise InputError(f"{owner}: row {row} {fault}") from None
        return _end_to_end(matrices)


def _end_to_end(matrices: Sequence[Array]) -> Rows:
    """The rows of several matrices, which are joined only a block at a time."""
    if len(matrices) == 1:
        return Rows.of(matrices[0])
    starts = bounds(np.array([len(matrix) for matrix in matrices])).tolist()

    def block(part: slice) -> Array:
        row, stop, step = part.indices(starts[-1])
        pieces = []
        while row < stop:
            i = bisect_right(starts, row) - 1  # the matrix that holds this row
            pieces.append(matrices[i][row - starts[i] : stop - starts[i] : step])
            row += step * len(pieces[-1])
        return np.concatenate(pieces)

    return Rows((starts[-1], matrices[0].shape[1]), matrices[0].dtype, block)
