"""Even shares of a sequence, and the size of a job."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Array, Ints
from mpimst.mpc.machine import Machine


class Shape(NamedTuple):
    """All that a memory need depends on, beside the options."""

    n: int
    d: int
    itemsize: int
    ranks: int

    @property
    def share(self) -> int:
        return share_of(self.n, self.ranks)

    @property
    def row_bytes(self) -> int:
        return self.d * self.itemsize


def share_of(n: int, ranks: int) -> int:
    return -(-n // ranks)


def own_range(machine: Machine, length: int) -> tuple[int, int]:
    return length * machine.rank // machine.ranks, length * (machine.rank + 1) // machine.ranks


def overlaps(starts: Ints, first: int, rows: Array) -> Iterator[tuple[int, int, Array]]:
    """The pieces that fill `rows`, from row `first` of all: each one's number, its first row there, and its slice."""
    inside = starts.clip(first, first + len(rows))
    for piece in np.flatnonzero(np.diff(inside)).tolist():
        yield piece, int(inside[piece] - starts[piece]), rows[inside[piece] - first : inside[piece + 1] - first]
