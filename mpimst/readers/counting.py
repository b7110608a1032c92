"""Counting the rows of files that do not state them, in pieces that the ranks share out."""

from itertools import groupby
from pathlib import Path

import numpy as np

from mpimst.arrays import Ints, Records, bounds, ranges, records
from mpimst.base.errors import InputError
from mpimst.base.options import Options
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import own_range
from mpimst.readers.formats import open_source
from mpimst.readers.source import MOST_ROWS, Count, Piece, check_shape

_COUNT = np.dtype([(name, np.int64) for name in Count._fields])


def count_rows(machine: Machine, paths: list[Path], options: Options, files: Records) -> tuple[Records, Ints, range]:
    """The pieces, at least one a file and a few more for each rank; their rows; and the indices of sparse rows.

    One round if any file must be counted, and another if a cut falls within a quoted field.
    """
    most = files["parts"]
    parts = np.maximum(np.minimum(most, most * 4 * machine.ranks // max(most.sum(), 1)), 1)
    file = np.arange(len(files)).repeat(parts)
    pieces = records(file=file, part=ranges(0 * parts, parts), parts=parts[file], line=0 * file, in_quotes=0 * file)
    counts, uncounted = np.array([Count(rows) for rows in files["rows"][file].tolist()], _COUNT), most[file] > 0
    if uncounted.any():
        counts[uncounted] = _count(machine, paths, options, pieces[uncounted])
        _follow_quotes(machine, paths, options, pieces, counts)
    rows, lines = counts["rows"].copy(), bounds(counts["lines"])
    pieces["line"] = lines[:-1] - lines[bounds(parts)[file]]
    held = np.add.reduceat(rows, bounds(parts)[:-1])
    for odd in np.flatnonzero((files["rows"] >= 0) & (files["rows"] != held))[:1]:
        raise InputError(f"{paths[odd]}: its header claims {files['rows'][odd]:,} rows, and it holds {held[odd]:,}")
    if rows.sum(dtype=float) > MOST_ROWS:
        raise InputError(f"the files claim {rows.sum(dtype=float):,.0f} rows in all, and the limit is {MOST_ROWS:,}")
    lowest, widest = int(counts["lowest"].min()), counts["highest"].argmax()
    indices = range(lowest, max(int(counts["highest"][widest]), lowest) + 1)
    check_shape(paths[file[widest]], 0, len(indices))
    return pieces, rows, indices


def _count(machine: Machine, paths: list[Path], options: Options, pieces: Records) -> Records:
    found = []
    for number, some in groupby(pieces[slice(*own_range(machine, len(pieces)))].tolist(), lambda piece: piece[0]):
        source = open_source(paths[number], options, machine.budget)
        found += [source.count(Piece(*piece[1:])) for piece in some]
    return machine.allgather(np.array(found, _COUNT))


def _follow_quotes(machine: Machine, paths: list[Path], options: Options, pieces: Records, counts: Records) -> None:
    """A piece cannot see whether it begins within quotes. So count it that way too, and let the one before decide."""
    cut = (counts["in_quotes"] > 0) & (pieces["part"] + 1 < pieces["parts"])
    if not cut.any():
        return
    places = np.flatnonzero(np.isin(pieces["file"], pieces["file"][cut]) & (pieces["part"] > 0))
    others = pieces[places]
    others["in_quotes"] = 1
    for place, count in zip(places, _count(machine, paths, options, others), strict=True):
        if counts["in_quotes"][place - 1]:
            pieces["in_quotes"][place], counts[place] = 1, count
