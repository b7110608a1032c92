"""Even shares of a sequence, and the size of a job. All of it is local."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Array, Ints
from mpimst.mpc.machine import Machine


class Shape(NamedTuple):
    """All that a memory need depends on, beside the options."""

    n: int  # points
    d: int  # coordinates of each
    itemsize: int  # bytes of a coordinate
    ranks: int
    spills: bool = False  # whether stores are in scratch files

    @property
    def share(self) -> int:
        return share_of(self.n, self.ranks)

    @property
    def row_bytes(self) -> int:
        return self.d * self.itemsize


def share_of(n: int, ranks: int) -> int:
    """The largest of the even shares of n things."""
    return -(-n // ranks)


def own_range(machine: Machine, length: int) -> tuple[int, int]:
    """The start and the end of this rank's even share of `length` things."""
    start = length * machine.rank // machine.ranks
    stop = length * (machine.rank + 1) // machine.ranks
    return start, stop


def overlaps(starts: Ints, first: int, rows: Array) -> Iterator[tuple[int, int, Array]]:
    """Which pieces of a long array fill `rows`, which stands for its rows from `first` on.

    starts: (pieces + 1,) where each piece begins in the long array, and then the end.

    Yields each such piece's number, the first row that is wanted of it, and the view of `rows` that those fill.
    """
    inside = starts.clip(first, first + len(rows))
    for piece in np.flatnonzero(np.diff(inside)).tolist():
        first_of_piece = int(inside[piece] - starts[piece])
        yield piece, first_of_piece, rows[inside[piece] - first : inside[piece + 1] - first]
