"""TSPLIB: lines of `KEY : value`, and then a section with each node's number and coordinates."""

import re

from mpimst.base.errors import InputError
from mpimst.readers.text.layout import Dialect, Layout
from mpimst.readers.text.lines import Lines, shown

_SECTION = re.compile(rb"\s*(NODE_COORD|EDGE_WEIGHT|DISPLAY_DATA|TOUR)_SECTION\s*:?\s*")
_DIMENSIONS = {"EUC_2D": 2, "CEIL_2D": 2, "ATT": 2, "EUC_3D": 3}  # Euclidean but for rounding and ATT's scale


def is_tsplib(head: list[bytes]) -> bool:
    return any(map(_SECTION.fullmatch, head)) or "EDGE_WEIGHT_TYPE" in _keys(head)


def tsplib_layout(lines: Lines, head: list[bytes]) -> Layout:
    keys, path = _keys(head), lines.path
    kind = keys.get("EDGE_WEIGHT_TYPE", "missing")
    if kind not in _DIMENSIONS:
        raise InputError(
            f"{path}: its EDGE_WEIGHT_TYPE is {kind[:40]}, and only {', '.join(_DIMENSIONS)} are Euclidean"
        )
    if not re.fullmatch("[0-9]{1,30}", keys.get("DIMENSION", "")):
        raise InputError(f"{path}: its DIMENSION is missing, or is not a whole number")
    line = next((number for number, text in enumerate(head, 1) if text.lstrip().startswith(b"NODE_COORD_SECTION")), 0)
    if not line:
        raise InputError(f"{path}: has no NODE_COORD_SECTION")
    start, d = sum(map(len, head[:line])), _DIMENSIONS[kind]
    about = f"TSPLIB {kind}, with distances neither rounded nor scaled"
    layout = Dialect(quoted=False), d + 1, list(range(1, d + 1)), start, line, max(map(len, head))
    return Layout(about, *layout, stop=_section_end(lines, start), rows=int(keys["DIMENSION"]))


def _keys(head: list[bytes]) -> dict[str, str]:
    found = (re.fullmatch(rb"\s*([A-Z_]+)\s*:\s*(.*?)\s*", line) for line in head if len(line) < 1000)
    return {match[1].decode(): shown(match[2]) for match in found if match}


def _section_end(lines: Lines, start: int) -> int:
    for block in lines.blocks(start):
        ahead = b"EOF" in block or b"_SECTION" in block  # which is far quicker than the pattern
        if ahead and (found := re.search(rb"(?<![^\r\n])[ \t]*(?:EOF|\w+_SECTION)", block)):
            return start + found.start()
        start += len(block)
    return start
