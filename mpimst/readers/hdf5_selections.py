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
    """Runs of indices, which repeat every `stride` until there are `length`."""

    starts: Ints
    before: Ints  # the indices in the runs before each, and then in all
    stride: int
    length: int | None  # None if it goes on as far as the data do

    @classmethod
    def regular(cls, start: int, stride: int, count: int, block: int) -> "Axis":
        length = None if h5s.UNLIMITED in (count, block) else count * block
        if count == 1 or block == h5s.UNLIMITED:
            stride = block = 1
        return cls(np.array([start]), np.array([0, block]), stride, length)

    def __len__(self) -> int:
        return self.length or 0

    @property
    def end(self) -> int:
        return int(self.at(np.array(len(self) - 1))) + 1 if len(self) else 0

    def at(self, places: Ints) -> Ints:
        turn, within = np.divmod(places, self.before[-1])
        run = np.searchsorted(self.before, within, "right") - 1
        return turn * self.stride + self.starts[run] + within - self.before[run]

    def below(self, indices: Ints) -> Ints:
        """How many of its indices are less than each, if it had no end."""
        turn, within = np.divmod((indices - self.starts[0]).clip(0), self.stride)
        run = np.searchsorted(self.starts - self.starts[0], within, "right") - 1
        inside = self.before[run] + within + self.starts[0] - self.starts[run]
        return turn * self.before[-1] + np.minimum(inside, self.before[run + 1])

    def find(self, indices: Ints) -> tuple[Ints, Ints]:
        """Which of `indices` it holds, and their places in it."""
        places = self.below(indices)
        held = np.flatnonzero((places < len(self)) & (self.at(places) == indices))
        return held, places[held]

    def limited(self, length: int) -> "Axis":
        return replace(self, length=length) if self.length is None else self

    def turn(self, number: int) -> "Axis":
        """Of an unlimited axis, only that repetition."""
        if self.length is not None:
            return self
        return replace(self, starts=self.starts + number * self.stride, length=int(self.before[-1]))


Axes = tuple[Axis, ...]


def whole(shape: tuple[int, ...]) -> Axes:
    return tuple(Axis.regular(0, 1, 1, size) for size in shape)


def shape_of(axes: Axes) -> tuple[int, ...]:
    return tuple(map(len, axes))


def selected(space: Any) -> Axes | None:
    """None for all of a dataset, whatever its shape."""
    if space.get_select_type() == h5s.SEL_ALL:
        return None
    if space.is_regular_hyperslab():
        return tuple(Axis.regular(*numbers) for numbers in zip(*space.get_regular_hyperslab(), strict=True))
    corners = space.get_select_hyper_blocklist().astype(np.int64)
    runs = [np.unique(corners[:, :, axis], axis=0).T for axis in range(corners.shape[2])]
    axes = tuple(
        Axis(first, bounds(last + 1 - first), int(last[-1]) + 1, int((last + 1 - first).sum())) for first, last in runs
    )
    if math.prod(shape_of(axes)) != space.get_select_npoints():
        raise DatasetError("is virtual, and maps a selection that is not a set of rows by a set of columns")
    return axes
