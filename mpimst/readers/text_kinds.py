"""Whether some fields of text are vectors, may be vectors or parts of them, or are mere words."""

import base64
import re
from collections.abc import Sequence

import numpy as np

from mpimst.readers.columns import Column, Kind, is_label, is_vector_name
from mpimst.readers.vectors import ELIDED, FieldError, numbers_of

DECIMAL = rb"[+-]?+(?:\d++\.?+\d*+|\.\d++)(?:[eE][+-]?\d++)?+"
MANY_NUMBERS = 8  # numbers: so many in one field are no accident
CLOCK = re.compile(rb"\d\d?:[0-5]\d")
NULL = re.compile(rb"|nan|na|n/a|<na>|null|none|\\N|\[\]|\{\}", re.IGNORECASE)

_ONE_NUMBER = re.compile(  # with a decimal comma, groups of thousands, or an accountant's brackets
    rb"%s|\(%s\)|[+-]?(?:\d*,\d+(?:[eE][+-]?\d+)?|[1-9]\d{0,2}(?:[,. ]\d{3})+(?:[.,]\d+)?)" % (DECIMAL, DECIMAL)
)
_BEGINNING = re.compile(rb"""[\s\[{('"]*+(?:[+-]?\.?\d|nan|-?inf|[\w.]+\(|\}/)""", re.IGNORECASE)
_PADDED = re.compile(rb"(?:^|[\s,;|])0\d")  # as in dates and telephone numbers
_PARTS = re.compile(
    rb"^(?:[\w.]*\()?[\[{(]++\s*+N$|^N\s*+[\]})]++,?$"  # a bracket that was cut from its partner
    rb"|[\[{(]\s*+N(?:[\s,;]++N)++\s*+(?:[\]})]|[\s,;+-]*$)|^N(?:[\s,;|]++N){3,}+"  # several numbers
    rb"""|^\{?(?:['"]?\d++['"]?:\s?N[\s,;]*+)++\}?$"""  # index:value
    rb"|^(?:[\w.-]++[:=]N[\s,;]*+){2,}+$"
    rb"""|^\{(?:['"]?\w++['"]?:\s?N[\s,]*+){2,}+\}$"""
    rb"""|^\\x[0-9a-f]{24,}|^b['"].*\\x.*""".replace(b"N", DECIMAL)  # bytes, as Postgres and Python print them
)
_BASE64 = re.compile(rb"(?:[A-Za-z0-9+/]{4}){2,}(?:[A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?")
_EMBEDDING = re.compile(r"(.*[\W_])?emb(eddings?)?", re.IGNORECASE)


def vector_length(field: bytes) -> int:
    """How many numbers the field holds, if it is written as a vector; else 0."""
    if not _BEGINNING.match(field) or _ONE_NUMBER.fullmatch(field) or (is_bare(field) and _PADDED.search(field)):
        return 0
    try:
        length = len(numbers_of(field))
    except FieldError as error:
        return (
            MANY_NUMBERS if str(error) == ELIDED and vector_length(re.sub(rb"\.\.\.|\xe2\x80\xa6", b"0", field)) else 0
        )
    return length if length > 1 or not is_bare(field) else 0


def is_bare(field: bytes) -> bool:
    return not re.search(rb"[\[{(]", field)


def are_vectors(fields: Sequence[bytes]) -> bool:
    lengths = [vector_length(field) for field in fields if not NULL.fullmatch(field)]
    return any(lengths) and (2 * sum(map(bool, lengths)) >= len(lengths) or max(lengths) >= MANY_NUMBERS)


def text_column(keys: tuple[str, ...], sample: Sequence[bytes]) -> Column:
    """What a column is, by its name and some of its fields."""
    name, fields = keys[-1], [field for field in map(bytes.strip, sample) if not NULL.fullmatch(field)]
    if are_vectors(fields):
        bare, whole = all(map(is_bare, fields)), not any(b"." in field for field in fields)
        lengths = set(map(vector_length, fields))
        if bare and is_label(name):
            return Column(keys, Kind.TEXT)
        if is_vector_name(name) or not whole or (len(lengths) == 1 and min(lengths) > 1 + bare):
            return Column(keys, Kind.VECTOR)
        return Column(keys, Kind.DOUBTFUL, f"holds several numbers, as in {_shown(fields[0])}")
    if cause := doubt(name, fields):
        return Column(keys, Kind.DOUBTFUL, cause)
    return Column(keys, Kind.TEXT)


def doubt(name: str, fields: Sequence[bytes]) -> str:
    """Why fields that cannot be read as vectors may still be vectors, or parts of them."""
    parts = [field for field in fields if _is_part(field[:4096])]
    if 2 * len(parts) > len(fields):
        return f"looks like a vector or a part of one, as in {_shown(parts[0])}, and cannot be read as one"
    if fields and _are_encoded(fields):
        return "looks like numbers in base64, whose type is not recorded"
    if _EMBEDDING.fullmatch(name):
        return f"holds {_shown(fields[0])}, which is no vector" if fields else "is null or empty in its first rows"
    return ""


def _is_part(field: bytes) -> bool:
    """Prose may cite [1, 2], so the numbers must be a good part of the field."""
    return 4 * sum(map(len, _PARTS.findall(field))) >= max(len(field), 1) and not CLOCK.fullmatch(field)


def _are_encoded(fields: Sequence[bytes]) -> bool:
    """Hashes and other ids use the same letters, but are short, and unpack to floats of wild sizes."""
    if len(set(map(len, fields))) > 1 or not all(map(_BASE64.fullmatch, fields)):
        return False
    if len(fields[0]) > 128:
        return bool(re.search(rb"[+/=]", b"".join(fields)))
    raw = b"".join(map(base64.b64decode, fields))
    if len(raw) % (4 * len(fields)) or len(raw) < 32 or not re.search(rb"[+/=]|AAA", b"".join(fields)):
        return False
    with np.errstate(invalid="ignore"):
        sizes = [np.abs(np.frombuffer(raw, f"<f{size}", len(raw) // size)) for size in (4, 8)]
        return any(((size == 0) | ((size > 1e-9) & (size < 1e6))).all() for size in sizes)


def _shown(field: bytes) -> str:
    return repr(field[:40].decode(errors="replace"))
