"""A vector in one field: a list, Spark's struct, or text as some program printed it."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from mpimst.arrays import Array
from mpimst.readers.source import MOST_COLUMNS

BATCH_VALUES = 2**16  # numbers that are converted at once
ELIDED = "was printed with '...' in place of most of its numbers. Save the vectors as lists, or as Parquet"

_SPARK = {"type", "size", "indices", "values"}
# As array([1., 2.], dtype=float32). The group is its first argument.
_CALL = re.compile(
    rb"(?:(?:np\.|numpy\.|torch\.|tf\.)?(?:[aA]rray|[tT]ensor|matrix)|DenseVector|WrappedArray|ArraySeq|List|c)"
    rb"\((.*?)(?:,\s*[a-z_]+=.*)?\)",
    re.DOTALL,
)
_SCALAR_CALL = re.compile(rb"(?:np\.\w+|tensor|Decimal)\(([^(),]*)(?:,[^()]*)?\)")  # np.float32(1.5)
_SPARK_TEXT = re.compile(rb"\((\d{1,18}),\s*\[([^\]]*)\],\s*\[([^\]]*)\]\)")  # (3,[1],[4.0])
_PYSPARK_TEXT = re.compile(rb"SparseVector\((\d{1,18}),\s*\{([^}]*)\}\)")
_PGVECTOR_TEXT = re.compile(rb"\{([^}]*)\}/(\d{1,18})")  # {2:4}/3, whose indices count from 1
_BRACKETS = (b"[]", b"{}", b"()")


class FieldError(Exception):
    """What is wrong with a field, in words that follow its location."""


def numbers_of(field: Any) -> Array:
    """As float64. A plain number is a vector of one."""
    if isinstance(field, str):
        field = field.encode(errors="replace")
    if isinstance(field, bytes):
        return _parsed(field.strip())
    if field is None:
        raise FieldError("is null")
    if is_spark(field):
        values = numbers_of(field["values"])
        if field.get("indices") is None:
            return values
        return densify(field.get("size"), numbers_of(field["indices"]), values)
    return _listed(field if isinstance(field, list) else [field])


def vector_of_width(field: Any, width: int) -> Array:
    values = numbers_of(field)
    if len(values) != width:
        raise FieldError(wrong_length(len(values), width))
    return values


def wrong_length(length: int, width: int) -> str:
    return f"has {length} numbers, but row 0 has {width}"


def width_of(field: Any) -> int:
    width = len(numbers_of(field))
    if not width:
        raise FieldError("is empty")
    return width


def is_spark(field: Any) -> bool:
    return isinstance(field, dict) and are_sparks_fields(field)


def are_sparks_fields(names: Iterable[str]) -> bool:
    fields = set(names)
    return "values" in fields and fields <= _SPARK and bool(fields & {"type", "indices"})


def densify(size: int | None, indices: Array, values: Array) -> Array:
    """A sparse vector made dense. The indices count from 0."""
    if not isinstance(size, int) or not 0 < size <= MOST_COLUMNS:
        raise FieldError(f"is a sparse vector whose size is {size}, and must be from 1 to {MOST_COLUMNS:,}")
    if len(indices) != len(values):
        raise FieldError(f"has {len(indices)} indices and {len(values)} values")
    if not ((indices >= 0) & (indices < size) & (indices == np.floor(indices))).all():
        raise FieldError(f"has an index outside its size of {size}")
    if len(set(indices.tolist())) < len(indices):
        raise FieldError("has an index twice")
    dense = np.zeros(size)
    dense[indices.astype(np.int64)] = values
    return dense


def floats(words: Sequence[Any]) -> Array:
    """Of numbers, or of their text."""
    try:
        values = np.fromiter(map(float, words), np.float64, len(words))
    except (ValueError, TypeError, OverflowError):
        raise FieldError(next(filter(None, map(_fault, words)))) from None
    for index in np.flatnonzero(np.abs(values) >= 2.0**53).tolist():
        with suppress(ValueError, OverflowError):  # it is no integer
            exact = int(words[index])
            if exact != float(values[index]) and abs(exact) < 2**64:  # a larger one is meant as a float
                raise FieldError(f"holds {exact}, which float64 would round. Subtract an origin from it")
    return values


def _fault(word: Any) -> str | None:
    with suppress(ValueError, TypeError, OverflowError):
        float(word)
        return None
    if isinstance(word, list):
        return "holds several vectors, and a row is one point"
    text = word.decode(errors="replace").strip() if isinstance(word, bytes) else str(word)
    return "holds a null" if word is None else f"holds {text[:40]!r}, which is no number"


def _listed(items: list[Any]) -> Array:
    while len(items) == 1 and isinstance(items[0], list):
        items = items[0]
    return floats(items)


def _parsed(text: bytes) -> Array:
    if not text:
        raise FieldError("is empty")
    if b"..." in text or "…".encode() in text:
        raise FieldError(ELIDED)
    sparse = None if text.startswith(b"[") else _sparse(text)
    if sparse is not None:
        return sparse
    if b"(" in text:
        call = _CALL.fullmatch(text)
        text = _SCALAR_CALL.sub(rb"\1", call[1] if call else text)
    while text[:1] + text[-1:] in _BRACKETS:
        text = text[1:-1].strip()
    if b"]" in text and re.search(rb"\d.?\s*\][\s,]*\[", text):
        raise FieldError("holds several vectors, and a row is one point")
    return _split(text)


def _split(text: bytes) -> Array:
    separator = next((mark for mark in (b";", b"|", b",") if mark in text), None)
    text = text.translate(None, b"\"'").replace(b"_", b"?")  # Python would read 1_000
    return floats(text.removesuffix(separator or b"").split(separator))


def _sparse(text: bytes) -> Array | None:
    if match := _SPARK_TEXT.fullmatch(text):
        return densify(int(match[1]), _split(match[2]), _split(match[3]))
    if match := _PYSPARK_TEXT.fullmatch(text):
        pairs = _split(match[2].replace(b":", b","))
        return densify(int(match[1]), pairs[::2], pairs[1::2])
    if match := _PGVECTOR_TEXT.fullmatch(text):
        pairs = _split(match[1].replace(b":", b","))
        return densify(int(match[2]), pairs[::2] - 1, pairs[1::2])
    return None
