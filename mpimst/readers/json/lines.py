"""JSON Lines: a list or a record on each line. The ranks share it out by its bytes."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from mpimst.base.errors import InputError
from mpimst.base.options import Options
from mpimst.host.files import head_of, suffix_of
from mpimst.readers.json.records import DECODER, SAMPLE, JsonSource, bytes_to_decode, examine
from mpimst.readers.source import Piece
from mpimst.readers.text.lines import LONGEST_LINE, Lines, as_utf8
from mpimst.readers.text.pieces import lines_of, most_pieces
from mpimst.readers.vectors import FieldError


@dataclass(kw_only=True)
class JsonLines(JsonSource):
    lines: Lines

    def items(self, piece: Piece) -> Iterator[bytes | None]:
        return (line.strip() or None for line in lines_of(self.lines, piece))

    def decode(self, item: bytes) -> Any:
        return _decoded(item)


def is_json_lines(path: Path, head: bytes) -> bool:
    """A whole value on the first line, and another after it."""
    text = as_utf8(head).lstrip()
    suffix = suffix_of(path)
    if suffix in (".jsonl", ".ndjson") and b"\n" not in text.rstrip():
        return True
    # Under any other name, lines in brackets are left to the reader of text.
    opening = rb"[\[{]" if suffix in (".json", ".jsonl", ".ndjson") else rb'\{\s*"'
    if not re.match(opening, text):
        return False
    if not re.search(rb"[\r\n]\s*\S", text):  # the first line is longer than the head
        text = as_utf8(head_of(path, LONGEST_LINE)).lstrip()
    return bool(re.match(rb"[^\r\n]*[\]}][ \t]*[\r\n]\s*[\[{n]", text))  # the n is that of null


def json_lines(path: Path, options: Options, *_: object) -> JsonLines:
    lines = Lines(path)
    head = lines.head()
    filled_lines = ((number, line) for number, line in enumerate(head, 1) if line.strip())
    sample = {}
    for number, line in islice(filled_lines, SAMPLE):
        try:
            sample[number] = _decoded(line)
        except FieldError as error:
            raise InputError(f"{path}: line {number}{error}") from None
    arguments = examine(path, "JSON Lines", sample, options.columns, "line")
    return JsonLines(**arguments, buffer=bytes_to_decode(head), most_pieces=most_pieces(lines), lines=lines)


def _decoded(line: bytes) -> Any:
    try:
        return DECODER.decode(line.decode(errors="replace").lstrip("\ufeff"))
    except (ValueError, RecursionError) as error:
        raise FieldError(f" is not JSON: {getattr(error, 'msg', error)}") from None
