"""Rows of Python's values, gathered into batches."""

from collections.abc import Iterable, Iterator
from typing import Any

from mpimst.readers.kept import BATCH_BYTES, BATCH_ROWS

_BYTES_FOR_AN_OBJECT = 32


def in_batches(rows: Iterable[tuple[Any, ...]]) -> Iterator[list[tuple[Any, ...]]]:
    """Each batch as its columns."""
    batch = []
    size = 0
    for row in rows:
        batch.append(row)
        size += _size_of(row)
        if size >= BATCH_BYTES or len(batch) == BATCH_ROWS:
            yield list(zip(*batch, strict=True))
            batch = []
            size = 0
    if batch:
        yield list(zip(*batch, strict=True))


def _size_of(value: Any) -> int:
    if isinstance(value, str | bytes):
        return _BYTES_FOR_AN_OBJECT + len(value)
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return _BYTES_FOR_AN_OBJECT + sum(map(_size_of, value))
    return _BYTES_FOR_AN_OBJECT
