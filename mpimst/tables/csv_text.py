"""Record batches as CSV, in which a user's text stays text."""

import json
from collections.abc import Iterable
from typing import Any, BinaryIO

from mpimst.readers.arrow.library import arrow

# A spreadsheet takes such a field for a formula, even in quotes. An apostrophe before it makes it text.
_FORMULA = r"^([\t\r]|\s*[=+\-@])"


def write_csv(file: BinaryIO, schema: Any, batches: Iterable[Any], with_header: bool) -> None:
    pyarrow = arrow()
    options = pyarrow.csv.WriteOptions(include_header=False)
    if with_header:
        names = _guarded(pyarrow.array(schema.names)).to_pylist()
        file.write(",".join(map(_as_field, names)).encode() + b"\n")
    for batch in batches:
        columns = [_printable(column) for column in batch.columns]
        pyarrow.csv.write_csv(pyarrow.RecordBatch.from_arrays(columns, batch.schema.names), file, options)


def _as_field(name: str) -> str:
    return name if name.isidentifier() else '"{}"'.format(name.replace('"', '""'))


def _printable(column: Any) -> Any:
    """Numbers and times as they are, and all else as text: bytes in hexadecimal, and lists and structs as JSON."""
    pyarrow = arrow()
    types = pyarrow.types
    if types.is_dictionary(column.type):
        column = column.dictionary_decode()
    kind = column.type
    if types.is_primitive(kind) and not types.is_interval(kind) and not types.is_fixed_size_binary(kind):
        return column
    if types.is_decimal(kind):
        return column
    if not types.is_string(kind) and not types.is_large_string(kind):
        column = pyarrow.array(map(_as_text, column.to_pylist()), pyarrow.large_string())
    return _guarded(column)


def _as_text(value: Any) -> str | None:
    if value is None:
        return None
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=_as_text)
    return value.hex() if isinstance(value, bytes) else str(value)


def _guarded(texts: Any) -> Any:
    return arrow().compute.replace_substring_regex(texts, _FORMULA, r"'\1", max_replacements=1)
