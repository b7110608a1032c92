"""The keys of Hive-style partitions, which Polars, DuckDB and Iceberg may store in the files as well."""

import math
import os
from collections.abc import Iterable
from pathlib import Path
from urllib.parse import unquote

_NULLS = {"", "none", "null", "nan", "na", "__hive_default_partition__"}
_BOOLEANS = {"false": "0", "true": "1"}


class PartitionKeys:
    """The folders named `key=value` above a file."""

    def __init__(self, path: Path) -> None:
        self._values = {}
        for folder in Path(os.path.normpath(path.absolute())).parent.parts:
            key, equals, value = folder.partition("=")
            if key and equals:
                self._values[unquote(key).lower()] = unquote(value)

    def __contains__(self, name: str) -> bool:
        return name.lower() in self._values

    def is_key(self, name: str, first_values: Iterable[object]) -> bool:
        """Whether a column of numbers repeats a folder's value.

        The name alone would not do: a folder `d=4` may hold a table with the coordinates a, b, c and d.
        """
        if name not in self:
            return False
        return all(_is_same_number(str(value), self._values[name.lower()]) for value in first_values)


def _is_same_number(one: str, other: str) -> bool:
    one = one.lower()
    other = other.lower()
    if one in _NULLS or other in _NULLS:
        return one in _NULLS and other in _NULLS
    try:
        # A float32 is printed with fewer digits in the folder's name than it has as a Python float.
        return math.isclose(float(_BOOLEANS.get(one, one)), float(_BOOLEANS.get(other, other)), rel_tol=1e-6)
    except ValueError:
        return False
