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
_PIECES_FOR_A_RANK = 4  # a rank reads from the start of a piece, so smaller pieces waste less


def count_rows(machine: Machine, paths: list[Path], options: Options, headers: Records) -> tuple[Records, Ints, range]:
    """The pieces, at least one a file and a few more for each rank; their rows; and the indices of sparse rows.

    `headers` has each file's declared `rows`, or -1, and its `most_pieces`.
    One round if any file must be counted, and another if a piece ends within a quoted field.
    """
    most_pieces = headers["most_pieces"]
    in_proportion = most_pieces * _PIECES_FOR_A_RANK * machine.ranks // max(most_pieces.sum(), 1)
    pieces_of_file = np.maximum(np.minimum(most_pieces, in_proportion), 1)
    first_piece_of_file = bounds(pieces_of_file)[:-1]
    file_of_piece = np.arange(len(headers)).repeat(pieces_of_file)
    pieces = records(
        file=file_of_piece,
        number=ranges(np.zeros_like(pieces_of_file), pieces_of_file),
        total=pieces_of_file[file_of_piece],
        lines_before=0,
        starts_in_quotes=0,
    )

    counts = np.array([Count(rows) for rows in headers["rows"][file_of_piece].tolist()], _COUNT)
    uncounted = most_pieces[file_of_piece] > 0
    if uncounted.any():
        counts[uncounted] = _count(machine, paths, options, pieces[uncounted])
        _follow_quotes(machine, paths, options, pieces, counts)

    lines_in_input = bounds(counts["lines"])[:-1]
    pieces["lines_before"] = lines_in_input - lines_in_input[first_piece_of_file[file_of_piece]]
    piece_rows = counts["rows"].copy()
    _check_totals(paths, headers["rows"], np.add.reduceat(piece_rows, first_piece_of_file))

    lowest = int(counts["lowest_index"].min())
    widest_piece = counts["highest_index"].argmax()
    highest = max(int(counts["highest_index"][widest_piece]), lowest)
    indices = range(lowest, highest + 1)
    check_shape(paths[file_of_piece[widest_piece]], 0, len(indices))
    return pieces, piece_rows, indices


def piece_of(record: np.void) -> Piece:
    """From one of the records that `count_rows` returns."""
    return Piece(*(int(record[name]) for name in Piece._fields))


def _check_totals(paths: list[Path], claimed: Ints, counted: Ints) -> None:
    is_wrong = (claimed >= 0) & (claimed != counted)
    if is_wrong.any():
        file = is_wrong.argmax()
        raise InputError(f"{paths[file]}: its header claims {claimed[file]:,} rows, and it holds {counted[file]:,}")
    total = counted.sum(dtype=float)  # which cannot overflow
    if total > MOST_ROWS:
        raise InputError(f"the files claim {total:,.0f} rows in all, and the limit is {MOST_ROWS:,}")


def _count(machine: Machine, paths: list[Path], options: Options, pieces: Records) -> Records:
    """Each rank counts an even share of the pieces, and all learn every count. One round."""
    own_pieces = pieces[slice(*own_range(machine, len(pieces)))]
    own_counts = []
    for file, in_file in groupby(own_pieces, lambda record: record["file"]):
        source = open_source(paths[file], options, machine.budget)
        own_counts += [source.count(piece_of(record)) for record in in_file]
    return machine.allgather(np.array(own_counts, _COUNT))


def _follow_quotes(machine: Machine, paths: list[Path], options: Options, pieces: Records, counts: Records) -> None:
    """Correct `pieces` and `counts`, which assume that no piece begins within a quoted field.

    A piece cannot see whether it does. So in a file where that happens, every later piece is counted that way too.
    Then, from the first on, the way that each piece ends decides which count of the next one holds.
    """
    has_next = pieces["number"] + 1 < pieces["total"]
    cuts_a_field = (counts["ends_in_quotes"] > 0) & has_next
    if not cuts_a_field.any():
        return
    doubtful = np.flatnonzero(np.isin(pieces["file"], pieces["file"][cuts_a_field]) & (pieces["number"] > 0))
    in_quotes = pieces[doubtful]
    in_quotes["starts_in_quotes"] = 1
    for index, count in zip(doubtful, _count(machine, paths, options, in_quotes), strict=True):
        if counts["ends_in_quotes"][index - 1]:
            pieces["starts_in_quotes"][index] = 1
            counts[index] = count
