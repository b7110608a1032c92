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
    if suffix_of(path) in (".jsonl", ".ndjson") and b"\n" not in text.rstrip():
        return True
    if not re.match(rb'\{\s*"' if suffix_of(path) not in (".json", ".jsonl", ".ndjson") else rb"[\[{]", text):
        return False
    if not re.search(rb"[\r\n]\s*\S", text):
        text = as_utf8(head_of(path, LONGEST_LINE)).lstrip()
    return bool(re.match(rb"[^\r\n]*[\]}][ \t]*[\r\n]\s*[\[{n]", text))


def json_lines(path: Path, options: Options, *_: object) -> JsonLines:
    lines, sample = Lines(path), {}
    head = lines.head()
    for number, line in islice(((at, line) for at, line in enumerate(head, 1) if line.strip()), SAMPLE):
        try:
            sample[number] = _decoded(line)
        except FieldError as error:
            raise InputError(f"{path}: line {number}{error}") from None
    fields = examine(path, "JSON Lines", sample, options.columns, "line")
    buffer = bytes_to_decode(head)
    return JsonLines(**fields, rows=None if sample else 0, buffer=buffer, parts=most_pieces(lines), lines=lines)


def _decoded(line: bytes) -> Any:
    try:
        return DECODER.decode(line.decode(errors="replace").lstrip("\ufeff"))
    except (ValueError, RecursionError) as error:
        raise FieldError(f" is not JSON: {getattr(error, 'msg', error)}") from None
