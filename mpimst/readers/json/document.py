"""A JSON document. It cannot be split, so each rank goes through an array up to its share, or holds an object whole."""

import codecs
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from mpimst.base.errors import InputError
from mpimst.base.options import Options
from mpimst.base.units import GIB, MIB, format_size
from mpimst.host.budget import Budget
from mpimst.readers.json.orientations import declared_index, records_in
from mpimst.readers.json.records import DECODER, SAMPLE, JsonSource, bytes_to_decode, examine
from mpimst.readers.source import Piece, check_room
from mpimst.readers.text.lines import BLOCK, LONGEST_LINE, Lines, as_utf8

LARGEST_ARRAY = GIB
LARGEST_OBJECT = 64 * MIB

_SPACE = re.compile(r"\s*")
# What Python's objects take, for each such character. tests/readers/test_memory.py checks the sum.
_BYTES_FOR = {b",": 48, b":": 160, b"[": 400, b"{": 400}


@dataclass(kw_only=True)
class Document(JsonSource):
    elements: Callable[[], Iterable[Any]]

    def items(self, piece: Piece) -> Iterator[Any]:
        # None would mean a line without a row, and a null must be an error.
        return ({} if item is None else item for item in self.elements())


def is_json(path: Path, head: bytes) -> bool:
    """It begins as an object, an array of objects, or an array of several arrays."""
    return bool(re.match(rb'\s*(?:\[\s*)?\{\s*"|\s*\[\s*\[[^\]]*\]\s*,\s*\[', as_utf8(head)))


def document(path: Path, options: Options, budget: Budget) -> Document:
    lines = Lines(path)
    elements: Callable[[], Iterable[Any]]
    index = []
    if next(lines.chunks(0)).lstrip().startswith(b"["):
        _check_size(path, lines.size, LARGEST_ARRAY, "array")
        elements = partial(_streamed, lines)
        buffer = 0
    else:
        buffer = _bytes_to_hold(lines)
        check_room(path, budget, buffer, "to be held whole, as a JSON object is and JSON Lines is not")
        values = _loaded(lines)
        if len(values) == 1 and isinstance(values[0], dict):
            index = declared_index(values[0])
            values = records_in(path, values[0], options.columns)
        elements = partial(iter, values)
    sample, texts = _sample(elements())
    arguments = examine(path, "JSON", sample, options.columns, "item", index)
    buffer += bytes_to_decode(texts)
    return Document(**arguments, buffer=buffer, most_pieces=1, elements=elements)


def _sample(items: Iterable[Any]) -> tuple[dict[int, Any], list[bytes]]:
    """The first items by their numbers, and as text."""
    sample = {}
    texts = []
    for number, item in enumerate(items, 1):
        sample[number] = item
        texts.append(repr(item).encode())
        if number == SAMPLE or sum(map(len, texts)) > 8 * BLOCK:
            break
    return sample, texts


def _check_size(path: Path, size: int, limit: int, kind: str) -> None:
    if size > limit:
        raise InputError(
            f"{path}: a JSON {kind} cannot be split among the ranks, and the limit is {format_size(limit)}. "
            "Save it as JSON Lines or Parquet"
        )


def _bytes_to_hold(lines: Lines) -> int:
    _check_size(lines.path, lines.size, LARGEST_OBJECT, "object")
    size = 0
    object_bytes = 0
    is_ascii = True
    for chunk in lines.chunks(0):
        size += len(chunk)
        _check_size(lines.path, size, LARGEST_OBJECT, "object")  # again, since it may be gzipped
        object_bytes += sum(chunk.count(mark) * cost for mark, cost in _BYTES_FOR.items())
        is_ascii = is_ascii and chunk.isascii()
    # The text is held as bytes and as a string. One character beyond ASCII can make a string take four bytes for each.
    return object_bytes + size * (2 if is_ascii else 6)


def _loaded(lines: Lines) -> list[Any]:
    """One value, or several in a row, as jq prints them."""
    text = b"".join(lines.chunks(0)).decode(errors="replace")
    values = []
    offset = _after_space(text, 0)
    try:
        while offset < len(text):
            value, end = DECODER.raw_decode(text, offset)
            values.append(value)
            offset = _after_space(text, end)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{lines.path}: is not JSON: {error}") from None
    return values


def _streamed(lines: Lines) -> Iterator[Any]:
    """The items of an array, without holding its whole text.

    An item that fails to decode may only lack its end, so it is tried again with the next chunk. One counts as whole
    only when the comma or bracket after it is in sight, since a number could go on.
    """
    text = ""
    offset = 0  # in `text`, of the bracket or comma before the next item
    opener = "["
    number = 1  # of the next item
    size = 0
    cause = "it ends early"  # if no more items follow
    for chunk in codecs.iterdecode(lines.chunks(0), "utf-8", "replace"):
        size += len(chunk)
        _check_size(lines.path, size, LARGEST_ARRAY, "array")
        text = text[offset:] + chunk
        offset = _after_space(text, 0)
        while text.startswith(opener, offset):
            start = _after_space(text, offset + 1)
            if number == 1 and text.startswith("]", start):  # the array is empty
                opener = ","
                offset = start
                break
            try:
                item, end = DECODER.raw_decode(text, start)
            except (ValueError, RecursionError) as error:
                cause = getattr(error, "msg", str(error))
                break
            end = _after_space(text, end)
            if not text.startswith((",", "]"), end):
                cause = "no comma or bracket follows it"
                break
            yield item
            offset = end
            opener = ","
            number += 1
            cause = "more follows the array's end"
        if len(text) - offset > LONGEST_LINE:
            cause += f", or it is longer than the limit of {format_size(LONGEST_LINE)}"
            break
    if text[offset:].strip() != "]":
        raise InputError(f"{lines.path}: is not whole JSON, at item {number}: {cause}")


def _after_space(text: str, offset: int) -> int:
    match = _SPACE.match(text, offset)
    return match.end() if match else offset
