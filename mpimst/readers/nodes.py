"""What a TSPLIB file says about its tour, beside the points."""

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
from mpimst.readers.shards import Shards
from mpimst.readers.source import Piece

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
    if len(shards.paths) != 1 or not _is_tsplib(path := shards.paths[0], shards):
        return None
    first, last = own_range(machine, shards.n)
    numbers = _first_column(path, shards, first, last)
    if not machine.any((numbers != np.arange(first, last) + 1).any()):
        return None
    ordered = sort(machine, records(number=numbers), "number")["number"]
    for number in ordered[~set_starts(machine, ordered)][:1]:
        raise InputError(f"{path}: has two nodes with the number {number}")
    return numbers


def _is_tsplib(path: Path, shards: Shards) -> bool:
    if shards.dtype == np.float64:  # or no file is text, and no rank need pay for its patterns
        from mpimst.readers.text.lines import Lines
        from mpimst.readers.text.tsplib import is_tsplib

        with suppress(InputError):  # it is binary
            return is_tsplib(Lines(path).head())
    return False


def _first_column(path: Path, shards: Shards, first: int, last: int) -> Ints:
    from mpimst.readers.text.lines import Lines
    from mpimst.readers.text.table import open_table
    from mpimst.readers.text.tsplib import tsplib_layout

    lines, numbers = Lines(path), np.full(last - first, np.nan)
    table = open_table(lines, replace(tsplib_layout(lines, lines.head()), taken=[0]))
    for place, start, target in overlaps(shards.starts, first, numbers):
        for batch in table.read(Piece(*shards.pieces[place].tolist()[1:]), start, start + len(target)):
            target[batch.row - start :][: len(batch.values)] = batch.values[:, 0]
    for row in np.flatnonzero(numbers != numbers.round().clip(0, _HIGHEST_NUMBER))[:1]:
        table.refuse(f"row {first + row} has the node number {numbers[row]:g}, which is not a whole one from 0 to 2^53")
    return numbers.astype(np.int64)
