"""Record batches: making them from NumPy's arrays, sizing them, and sending them as bytes. All of it is local."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Protocol

import numpy as np

from mpimst.arrays import Array, Ints, chunks
from mpimst.readers.arrow.library import arrow

_ROWS_AT_ONCE = 2**14  # in a batch of numbers alone


class Kept(Protocol):
    """The kept columns of all n input rows."""

    @property
    def n(self) -> int: ...

    @property
    def schema(self) -> Any: ...

    def batches(self, first: int, last: int) -> Iterator[Any]:
        """A range of the rows."""


def as_arrow(values: Array) -> Any:
    """Of numbers. `pyarrow.array` would import pandas, which takes a rank's time and memory."""
    pyarrow = arrow()
    data = pyarrow.py_buffer(np.ascontiguousarray(values))
    return pyarrow.Array.from_buffers(pyarrow.from_numpy_dtype(values.dtype), len(values), [None, data])


def batch_of(columns: Mapping[str, Any]) -> Any:
    """From NumPy's arrays and Arrow's."""
    arrays = [as_arrow(column) if isinstance(column, np.ndarray) else column for column in columns.values()]
    return arrow().RecordBatch.from_arrays(arrays, list(columns))


def columns_of(batch: Any) -> dict[str, Any]:
    return dict(zip(batch.schema.names, batch.columns, strict=True))


def empty_batch(schema: Any) -> Any:
    return arrow().RecordBatch.from_arrays([arrow().nulls(0, kind) for kind in schema.types], schema=schema)


def with_ranges(batches: Iterable[Any] | None, length: int) -> Iterator[tuple[slice, dict[str, Any]]]:
    """Each batch's range among the `length` rows, and its columns. Without batches, ranges and no columns."""
    if batches is None:
        yield from ((part, {}) for part in chunks(length, _ROWS_AT_ONCE))
        return
    start = 0
    for batch in batches:
        yield slice(start, start + len(batch)), columns_of(batch)
        start += len(batch)


def coalesced(batches: Iterable[Any], size: int) -> Iterator[Any]:
    """The same rows, in batches that just reach `size` bytes. None is empty."""
    waiting = []
    total = 0
    for batch in filter(len, batches):
        waiting.append(batch)
        total += batch.nbytes
        if total >= size:
            waiting = [arrow().concat_batches(waiting)]  # which frees the parts before the caller works
            total = 0
            yield waiting.pop()
    if waiting:
        yield arrow().concat_batches(waiting)


def row_sizes(batch: Any) -> Ints:
    """Bytes of each row: exact for text and for bytes, and for other columns their mean."""
    types = arrow().types
    sizes = np.zeros(len(batch), np.int64)
    for column in batch.columns:
        is_small = types.is_string(column.type) or types.is_binary(column.type)
        if is_small or types.is_large_string(column.type) or types.is_large_binary(column.type):
            offsets = np.frombuffer(column.buffers()[1], np.int32 if is_small else np.int64)
            sizes += np.diff(offsets[column.offset :][: len(column) + 1]) + offsets.itemsize
        else:
            sizes += -(-column.nbytes // len(column))
    return sizes


def shown_value(scalar: Any) -> str:
    """For a person to read. A null is empty."""
    try:
        return str(scalar.as_py()) if scalar.is_valid else ""
    except (ValueError, OverflowError):  # such as a time that Python's own types cannot hold
        return "?"


def as_message(batch: Any) -> Array:
    """Bytes that need nothing else to be read. Their number is a multiple of 8, so messages stay aligned end to end."""
    sink = arrow().BufferOutputStream()
    with arrow().ipc.new_stream(sink, batch.schema) as writer:
        writer.write_batch(batch)
    return np.frombuffer(sink.getvalue(), np.uint8)


def from_message(data: Array) -> Any:
    ipc = arrow().ipc
    return ipc.open_stream(arrow().py_buffer(data), options=ipc.IpcReadOptions(use_threads=False)).read_next_batch()


def side_by_side(batches: Iterable[Any], others: Iterator[Any]) -> Iterator[tuple[Any, Any]]:
    """Two sequences of as many rows, however they are cut, in pairs of one length. The first runs to its end."""
    rest = None
    for batch in batches:
        while len(batch):
            rest = rest or next(filter(len, others))
            length = min(len(batch), len(rest))
            yield batch[:length], rest[:length]
            batch = batch[length:]
            rest = rest[length:]


def are_equal(batches: Iterable[Any], others: Iterator[Any]) -> bool:
    """Whether two sequences of as many rows have the same values."""
    return all(
        one.equals(other) or repr(one.to_pylist()) == repr(other.to_pylist())  # a NaN equals nothing
        for one, other in side_by_side(batches, others)
    )
