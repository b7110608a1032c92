"""What a virtual dataset's mapping selects: one set of indices for each axis, whose product is taken in row order."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from h5py import h5s

from mpimst.arrays import Ints, bounds


class DatasetError(Exception):
    """Why a dataset cannot be read, in words that follow its name."""


@dataclass(frozen=True)
class Axis:
    """Ascending indices: runs of them, which repeat every `stride` until there are `length`.

    A position counts within the selection. For the indices 2, 3, 7, 12, 13, 17, `run_starts` is [2, 7], `run_positions`
    is [0, 2, 3] and `stride` is 10. Position 4 has the index 13.
    """

    run_starts: Ints  # in the first repetition
    run_positions: Ints  # at which each of those begins, and then the positions in one repetition
    stride: int
    length: int | None  # None if it goes on as far as the data do

    @classmethod
    def regular(cls, start: int, stride: int, count: int, block: int) -> "Axis":
        """From the four numbers of one axis of HDF5's hyperslab."""
        length = None if h5s.UNLIMITED in (count, block) else count * block
        if count == 1 or block == h5s.UNLIMITED:  # one unbroken run, which is a single index repeated at every step
            return cls(np.array([start]), np.array([0, 1]), 1, length)
        return cls(np.array([start]), np.array([0, block]), stride, length)

    def __len__(self) -> int:
        return self.length or 0

    @property
    def end(self) -> int:
        """Just past the last index."""
        return int(self.at(np.array(len(self) - 1))) + 1 if len(self) else 0

    def at(self, positions: Ints) -> Ints:
        """The index at each position."""
        repetition, within = np.divmod(positions, self.run_positions[-1])
        run = np.searchsorted(self.run_positions, within, "right") - 1
        return repetition * self.stride + self.run_starts[run] + within - self.run_positions[run]

    def count_below(self, indices: Ints) -> Ints:
        """How many of its indices are less than each, if it had no end."""
        run_offsets = self.run_starts - self.run_starts[0]
        repetition, offset = np.divmod((indices - self.run_starts[0]).clip(0), self.stride)
        run = np.searchsorted(run_offsets, offset, "right") - 1
        # An index in the gap after a run has that whole run below it.
        within = np.minimum(self.run_positions[run] + offset - run_offsets[run], self.run_positions[run + 1])
        return repetition * self.run_positions[-1] + within

    def find(self, indices: Ints) -> tuple[Ints, Ints]:
        """Which of `indices` it holds, and their positions in it."""
        positions = self.count_below(indices)
        held = np.flatnonzero((positions < len(self)) & (self.at(positions) == indices))
        return held, positions[held]

    def limited(self, length: int) -> "Axis":
        """Of an unlimited axis, only so many."""
        return replace(self, length=length) if self.length is None else self

    def repetition(self, number: int) -> "Axis":
        """Of an unlimited axis, only that repetition."""
        if self.length is not None:
            return self
        return replace(self, run_starts=self.run_starts + number * self.stride, length=int(self.run_positions[-1]))


Axes = tuple[Axis, ...]


def whole(shape: tuple[int, ...]) -> Axes:
    return tuple(Axis.regular(start=0, stride=1, count=1, block=size) for size in shape)


def shape_of(axes: Axes) -> tuple[int, ...]:
    return tuple(map(len, axes))


def selected(space: Any) -> Axes | None:
    """From h5py's dataspace. None for all of a dataset, whatever its shape."""
    if space.get_select_type() == h5s.SEL_ALL:
        return None
    if space.is_regular_hyperslab():
        return tuple(Axis.regular(*numbers) for numbers in zip(*space.get_regular_hyperslab(), strict=True))
    corners = space.get_select_hyper_blocklist().astype(np.int64)  # (block, its first or last corner, axis)
    axes = []
    for axis in range(corners.shape[2]):
        firsts, lasts = np.unique(corners[:, :, axis], axis=0).T
        sizes = lasts + 1 - firsts
        axes.append(Axis(firsts, bounds(sizes), stride=int(lasts[-1]) + 1, length=int(sizes.sum())))
    if math.prod(map(len, axes)) != space.get_select_npoints():
        raise DatasetError("is virtual, and maps a selection that is not a set of rows by a set of columns")
    return tuple(axes)
