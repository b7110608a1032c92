"""The option --keep: which of the user's columns go along with a result, and under what names."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from mpimst.base.errors import InputError

# The columns that mpimst writes beside the kept ones. Case is ignored, as SQL ignores it.
RESULT_COLUMNS = re.compile(r"row|label|step|x|y|neighbors|layer_\d+", re.IGNORECASE)
DEDUP_COLUMNS = re.compile(r"row|duplicate_of|distance", re.IGNORECASE)


class KeptName(NamedTuple):
    name: str  # in the output
    source: str  # in the input


def kept_names(keep: str | None) -> list[KeptName]:
    """From a list such as "id,text,topic=label", whose last item renames a column."""
    names: list[KeptName] = []
    for item in [] if keep is None else keep.split(","):
        name, is_renamed, source = (word.strip() for word in item.partition("="))
        if not name or (is_renamed and not source):
            raise InputError(f"--keep is {keep!r}, and must list names of columns, as in id,text")
        if name.lower() in (earlier.name.lower() for earlier in names):
            raise InputError(f"--keep has the name {name!r} twice")
        names.append(KeptName(name, source or name))
    return names


def require_no_clash(names: Iterable[KeptName], ours: re.Pattern[str]) -> None:
    for name, source in names:
        if ours.fullmatch(name):
            raise InputError(
                f"--keep {name}: mpimst writes a column of that name. Rename yours: --keep my_{name}={source}"
            )
