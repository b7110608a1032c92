"""Whether some fields of text are vectors, may be vectors or parts of them, or are mere words."""

import base64
import re
from collections.abc import Sequence

import numpy as np

from mpimst.readers.columns import Column, Kind, is_label, is_vector_name
from mpimst.readers.vectors import ELIDED, FieldError, numbers_of

# The quantifiers ++, *+ and ?+ never give back what they matched, which keeps the time linear on long fields.
DECIMAL = rb"[+-]?+(?:\d++\.?+\d*+|\.\d++)(?:[eE][+-]?\d++)?+"
MANY_NUMBERS = 8  # so many in one field are no accident
CLOCK = re.compile(rb"\d\d?:[0-5]\d")
NULL = re.compile(rb"|nan|na|n/a|<na>|null|none|\\N|\[\]|\{\}", re.IGNORECASE)

_ONE_NUMBER = re.compile(  # with a decimal comma, groups of thousands, or an accountant's brackets
    rb"%s|\(%s\)|[+-]?(?:\d*,\d+(?:[eE][+-]?\d+)?|[1-9]\d{0,2}(?:[,. ]\d{3})+(?:[.,]\d+)?)" % (DECIMAL, DECIMAL)
)
# After brackets and quotes: a number, a call such as array(, or the end of pgvector's empty {}/3.
_START_OF_VECTOR = re.compile(rb"""[\s\[{('"]*+(?:[+-]?\.?\d|nan|-?inf|[\w.]+\(|\}/)""", re.IGNORECASE)
_LEADING_ZERO = re.compile(rb"(?:^|[\s,;|])0\d")  # as in dates and telephone numbers
_ELLIPSIS = re.compile(rb"\.\.\.|" + "\N{HORIZONTAL ELLIPSIS}".encode())
_FRAGMENTS = (  # of vectors, with N for a number
    rb"^(?:[\w.]*\()?[\[{(]++\s*+N$",  # [1.5
    rb"^N\s*+[\]})]++,?$",  # 1.5]
    rb"[\[{(]\s*+N(?:[\s,;]++N)++\s*+(?:[\]})]|[\s,;+-]*$)",  # POINT (1.5 2), or [1, 2, and no end
    rb"^N(?:[\s,;|]++N){3,}+",  # 1 2 3 4 and then something else
    rb"""^\{?(?:['"]?\d++['"]?:\s?N[\s,;]*+)++\}?$""",  # 1:0.5 7:2
    rb"^(?:[\w.-]++[:=]N[\s,;]*+){2,}+$",  # x=1 y=2
    rb"""^\{(?:['"]?\w++['"]?:\s?N[\s,]*+){2,}+\}$""",  # {'x': 1, 'y': 2}
    rb"^\\x[0-9a-f]{24,}",  # bytes, as Postgres prints them
    rb"""^b['"].*\\x.*""",  # and as Python does
)
_FRAGMENT = re.compile(b"|".join(_FRAGMENTS).replace(b"N", DECIMAL))
_SEARCHED_BYTES = 4096  # of a field, for fragments
_BASE64 = re.compile(rb"(?:[A-Za-z0-9+/]{4}){2,}(?:[A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?")
_LONGEST_ID = 128  # characters: SHA-512 in hexadecimal
_EMBEDDING = re.compile(r"(.*[\W_])?emb(eddings?)?", re.IGNORECASE)


def vector_length(field: bytes) -> int:
    """How many numbers the field holds, if it is written as a vector; else 0."""
    if not _START_OF_VECTOR.match(field) or _ONE_NUMBER.fullmatch(field):
        return 0
    if is_bare(field) and _LEADING_ZERO.search(field):
        return 0
    try:
        length = len(numbers_of(field))
    except FieldError as error:
        # A vector that was printed with "..." counts as one, so that reading it names that fault.
        if str(error) == ELIDED and vector_length(_ELLIPSIS.sub(b"0", field)):
            return MANY_NUMBERS
        return 0
    return 0 if length == 1 and is_bare(field) else length


def is_bare(field: bytes) -> bool:
    """Whether it has no brackets."""
    return not re.search(rb"[\[{(]", field)


def are_vectors(fields: Sequence[bytes]) -> bool:
    """If half of those that are not null are vectors, or any is a long one."""
    lengths = [vector_length(field) for field in fields if not NULL.fullmatch(field)]
    vectors = [length for length in lengths if length]
    return bool(vectors) and (2 * len(vectors) >= len(lengths) or max(vectors) >= MANY_NUMBERS)


def text_column(keys: tuple[str, ...], sample: Sequence[bytes]) -> Column:
    """What a column is, by its name and some of its fields."""
    name = keys[-1]
    fields = [field for field in map(bytes.strip, sample) if not NULL.fullmatch(field)]
    if not are_vectors(fields):
        cause = doubt(name, fields)
        return Column(keys, Kind.DOUBTFUL, cause) if cause else Column(keys, Kind.TEXT)
    are_bare = all(map(is_bare, fields))
    if are_bare and is_label(name):
        return Column(keys, Kind.TEXT)
    # Integers could be a list of tags, or a code such as "12 7", unless all lists have one length that is not short.
    has_fractions = any(b"." in field for field in fields)
    lengths = set(map(vector_length, fields))
    least_length = 3 if are_bare else 2
    if is_vector_name(name) or has_fractions or (len(lengths) == 1 and min(lengths) >= least_length):
        return Column(keys, Kind.VECTOR)
    return Column(keys, Kind.DOUBTFUL, f"holds several numbers, as in {_quoted(fields[0])}")


def doubt(name: str, fields: Sequence[bytes]) -> str:
    """Why fields that cannot be read as vectors may still be vectors, or parts of them. Empty if they are words."""
    fragments = [field for field in fields if _is_fragment(field[:_SEARCHED_BYTES])]
    if 2 * len(fragments) > len(fields):
        return f"looks like a vector or a part of one, as in {_quoted(fragments[0])}, and cannot be read as one"
    if fields and _are_base64_numbers(fields):
        return "looks like numbers in base64, whose type is not recorded"
    if _EMBEDDING.fullmatch(name):
        return f"holds {_quoted(fields[0])}, which is no vector" if fields else "is null or empty in its first rows"
    return ""


def _is_fragment(field: bytes) -> bool:
    """Prose may cite [1, 2], so the numbers must be a quarter of the field."""
    matched = sum(map(len, _FRAGMENT.findall(field)))
    return matched > 0 and 4 * matched >= len(field) and not CLOCK.fullmatch(field)


def _are_base64_numbers(fields: Sequence[bytes]) -> bool:
    """Hashes and other ids use the same letters, but are short, and unpack to floats of wild sizes."""
    if len(set(map(len, fields))) > 1 or not all(map(_BASE64.fullmatch, fields)):
        return False
    text = b"".join(fields)
    has_symbols = bool(re.search(rb"[+/=]", text))  # which hexadecimal ids and words have not
    if len(fields[0]) > _LONGEST_ID:
        return has_symbols
    raw = b"".join(map(base64.b64decode, fields))
    has_zero_bytes = b"AAA" in text
    if len(raw) % (4 * len(fields)) or len(raw) < 32 or not (has_symbols or has_zero_bytes):
        return False
    return _are_plausible_floats(raw, 4) or _are_plausible_floats(raw, 8)


def _are_plausible_floats(raw: bytes, itemsize: int) -> bool:
    with np.errstate(invalid="ignore"):
        sizes = np.abs(np.frombuffer(raw, f"<f{itemsize}", len(raw) // itemsize))
        return bool(((sizes == 0) | ((sizes > 1e-9) & (sizes < 1e6))).all())


def _quoted(field: bytes) -> str:
    return repr(field[:40].decode(errors="replace"))
