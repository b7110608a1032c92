"""TSPLIB: lines of `KEY : value`, and then a section with each node's number and coordinates."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from mpimst.base.errors import InputError
from mpimst.readers.text.layout import Dialect, Layout
from mpimst.readers.text.lines import Lines, shown

_SECTION = re.compile(rb"\s*(NODE_COORD|EDGE_WEIGHT|DISPLAY_DATA|TOUR)_SECTION\s*:?\s*")
_HEADING = re.compile(rb"(?<![^\r\n])[ \t]*(EOF|\w+_SECTION|FIXED_EDGES)[ \t:]*(?:\r\n?|\n)?")
# Euclidean but for rounding and scale.
_DIMENSIONS = {"EUC_2D": 2, "EXACT_2D": 2, "CEIL_2D": 2, "ATT": 2, "EUC_3D": 3, "EXACT_3D": 3}
_COORDINATES = "NODE_COORD_SECTION"
_HARMLESS = (_COORDINATES, "DISPLAY_DATA_SECTION", "TOUR_SECTION")


class _Section(NamedTuple):
    name: str
    start: int  # the offset past its heading
    stop: int


def is_tsplib(head: list[bytes]) -> bool:
    return any(map(_SECTION.fullmatch, head)) or "EDGE_WEIGHT_TYPE" in _keys(head)


def tsplib_layout(lines: Lines, head: list[bytes]) -> Layout:
    keys = _keys(head)
    path = lines.path
    kind = keys.get("EDGE_WEIGHT_TYPE", "missing")
    if kind not in _DIMENSIONS:
        raise InputError(
            f"{path}: its EDGE_WEIGHT_TYPE is {kind[:40]}, and only {', '.join(_DIMENSIONS)} are Euclidean"
        )
    if not re.fullmatch("[0-9]{1,30}", keys.get("DIMENSION", "")):
        raise InputError(f"{path}: its DIMENSION is missing, or is not a whole number")
    nodes = next((section for section in _sections(lines) if section.name == _COORDINATES), None)
    if not nodes:
        raise InputError(f"{path}: has no {_COORDINATES}")
    d = _DIMENSIONS[kind]
    return Layout(
        f"TSPLIB {kind}, with distances neither rounded nor scaled",
        Dialect(quoted=False),
        width=d + 1,
        taken=list(range(1, d + 1)),  # after the node's number
        start=nodes.start,
        lines_before=sum(len(block.splitlines()) for block in lines.blocks(0, nodes.start)),
        longest_line=max(map(len, head)),
        stop=nodes.stop,
        rows=int(keys["DIMENSION"]),
    )


def constraint(lines: Lines) -> str | None:
    """The first section that asks for something other than a plain tour of the nodes, as fixed edges do."""
    for name, start, stop in _sections(lines):
        # A lone -1 ends a list, so such a section is empty.
        if name not in _HARMLESS and any(block.split() not in ([], [b"-1"]) for block in lines.blocks(start, stop)):
            return name
    return None


def _keys(head: list[bytes]) -> dict[str, str]:
    found = (re.fullmatch(rb"\s*([A-Z_]+)\s*:\s*(.*?)\s*", line) for line in head if len(line) < 1000)
    return {match[1].decode(): shown(match[2]) for match in found if match}


def _sections(lines: Lines) -> Iterator[_Section]:
    name = ""  # of the section that is open
    start = 0
    offset = 0  # of the block
    for block in lines.blocks(0):
        if b"EOF" in block or b"_SECTION" in block or b"FIXED" in block:  # which is far quicker than the pattern
            for heading in _HEADING.finditer(block):
                if name:
                    yield _Section(name, start, offset + heading.start())
                if heading[1] == b"EOF":
                    return
                name = heading[1].decode()
                start = offset + heading.end()
        offset += len(block)
    if name:
        yield _Section(name, start, offset)
