"""What a TSPLIB file says about its tour, beside the points.

The text reader is imported only where it is needed, since compiling its patterns would slow every start.
"""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from mpimst.arrays import Ints, records
from mpimst.base.errors import InputError
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import set_starts
from mpimst.mpc.shares import overlaps, own_range
from mpimst.mpc.sort import sort
from mpimst.readers.counting import piece_of
from mpimst.readers.shards import Shards

_HIGHEST_NUMBER = 2**53  # text is read as float64


def require_plain_tour(machine: Machine, shards: Shards) -> None:
    """Refuse a section that the tour would ignore. Local."""
    for path in shards.paths[slice(*own_range(machine, len(shards.paths)))]:
        if _is_tsplib(path, shards):
            from mpimst.readers.text.lines import Lines
            from mpimst.readers.text.tsplib import constraint

            if section := constraint(Lines(path)):
                remedy = "Remove it, or use --stop-after tree"
                raise InputError(
                    f"{path}: its {section[:40]} changes the problem, and the tour cannot heed it. {remedy}"
                )


def node_numbers(machine: Machine, shards: Shards) -> Ints | None:
    """For an even share of the rows. None unless the input is one TSPLIB file, numbered otherwise than 1, 2, 3...

    No round for other input, and at most four for that.
    """
    if len(shards.paths) != 1 or not _is_tsplib(shards.paths[0], shards):
        return None
    path = shards.paths[0]
    first, last = own_range(machine, shards.n)
    numbers = _first_column(path, shards, first, last)
    if not machine.any((numbers != np.arange(first, last) + 1).any()):
        return None
    ordered = sort(machine, records(number=numbers), "number")["number"]
    repeated = ordered[~set_starts(machine, ordered)]
    if len(repeated):
        raise InputError(f"{path}: has two nodes with the number {repeated[0]}")
    return numbers


def _is_tsplib(path: Path, shards: Shards) -> bool:
    if shards.dtype == np.float64:  # or else no file is TSPLIB
        from mpimst.readers.text.lines import Lines
        from mpimst.readers.text.tsplib import is_tsplib

        with suppress(InputError):  # it is binary
            return is_tsplib(Lines(path).head())
    return False


def _first_column(path: Path, shards: Shards, first: int, last: int) -> Ints:
    from mpimst.readers.text.lines import Lines
    from mpimst.readers.text.table import open_table
    from mpimst.readers.text.tsplib import tsplib_layout

    lines = Lines(path)
    table = open_table(lines, replace(tsplib_layout(lines, lines.head()), taken=[0]))
    numbers = np.full(last - first, np.nan)
    for piece_index, start, target in overlaps(shards.starts, first, numbers):
        for batch in table.read(piece_of(shards.pieces[piece_index]), start, start + len(target)):
            top = batch.row - start
            target[top : top + len(batch.values)] = batch.values[:, 0]
    is_bad = numbers != numbers.round().clip(0, _HIGHEST_NUMBER)
    if is_bad.any():
        row = is_bad.argmax()
        table.refuse(f"row {first + row} has the node number {numbers[row]:g}, which is not a whole one from 0 to 2^53")
    return numbers.astype(np.int64)
