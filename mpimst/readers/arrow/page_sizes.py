"""The memory that pyarrow takes to read a Parquet column chunk, from the sizes of its pages.

pyarrow unpacks a page whole, and does not tell its size. Most writers end a page at 1 MiB, but DuckDB goes on to
100 MiB. So the sizes are read from the pages' headers, which are structs in Thrift's compact protocol.
"""

import io
from collections.abc import Iterator
from itertools import islice
from typing import Any, BinaryIO, NamedTuple

from mpimst.base.units import MIB

_SMALL_CHUNK = 2 * MIB  # is taken for one page, which saves reading its headers

# Field ids of PageHeader, and a value of PageType, in parquet.thrift.
_PAGE_TYPE = 1
_UNCOMPRESSED_SIZE = 2
_COMPRESSED_SIZE = 3
_DICTIONARY_PAGE = 2

# The types of Thrift's compact protocol that page headers use.
_BOOLEANS = (1, 2)  # the type is the value
_INTEGERS = (4, 5, 6)
_BINARY = 8
_STRUCT = 12


class Page(NamedTuple):
    is_dictionary: bool
    compressed_size: int
    uncompressed_size: int


def bytes_to_read(file: BinaryIO, chunk: Any, most_pages: int) -> int:
    """For pyarrow's metadata of a column chunk, judged by its first `most_pages` pages.

    pyarrow holds the decoded dictionary, one page as it is stored, and a buffer to unpack the largest into.
    """
    if chunk.total_uncompressed_size <= _SMALL_CHUNK:
        return chunk.total_compressed_size + chunk.total_uncompressed_size
    pages = list(islice(_pages(file, chunk), most_pages))
    dictionary = sum(page.uncompressed_size for page in pages if page.is_dictionary)
    stored = max((page.compressed_size for page in pages if not page.is_dictionary), default=0)
    unpacked = max((page.uncompressed_size for page in pages), default=0)
    return dictionary + stored + unpacked


def _pages(file: BinaryIO, chunk: Any) -> Iterator[Page]:
    """Up to the first that makes no sense. pyarrow names that damage when it reads the page."""
    offset = chunk.dictionary_page_offset or chunk.data_page_offset
    end = offset + chunk.total_compressed_size
    while offset < end:
        try:
            file.seek(offset)
            header = _integers_of_struct(file)
            page = Page(header[_PAGE_TYPE] == _DICTIONARY_PAGE, header[_COMPRESSED_SIZE], header[_UNCOMPRESSED_SIZE])
        except (ValueError, LookupError, OSError, OverflowError, RecursionError):
            return
        offset = file.tell() + page.compressed_size
        if page.compressed_size < 0 or offset > end or page.uncompressed_size > chunk.total_uncompressed_size:
            return
        yield page


def _integers_of_struct(file: BinaryIO) -> dict[int, int]:
    """Read one struct, and return its integer fields by their ids."""
    integers = {}
    field_id = 0
    # A field opens with a byte that holds the step from the last id, and the type. A zero ends the struct.
    while opening := file.read(1)[0]:
        step, field_type = divmod(opening, 16)
        field_id = field_id + step if step else _signed(file)
        if field_type in _INTEGERS:
            integers[field_id] = _signed(file)
        elif field_type == _BINARY:
            file.seek(_unsigned(file), io.SEEK_CUR)
        elif field_type == _STRUCT:
            _integers_of_struct(file)
        elif field_type not in _BOOLEANS:
            raise ValueError("not a page header")
    return integers


def _unsigned(file: BinaryIO) -> int:
    """A varint: seven bits to a byte, the lowest first. The last byte has no top bit."""
    value = 0
    for shift in range(0, 64, 7):
        byte = file.read(1)[0]
        value |= (byte & 0x7F) << shift
        if byte < 0x80:
            return value
    raise ValueError("not a varint")


def _signed(file: BinaryIO) -> int:
    """In zigzag coding: 0, -1, 1, -2, ... are stored as 0, 1, 2, 3, ..."""
    half, is_negative = divmod(_unsigned(file), 2)
    return -half - 1 if is_negative else half
