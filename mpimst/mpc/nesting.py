"""A chain of ever coarser partitions of the points, in one record for each point."""

import copy

import numpy as np
from numpy.typing import ArrayLike

from mpimst.arrays import Array, Ints, Records, records
from mpimst.mpc.machine import Machine
from mpimst.mpc.route import Route
from mpimst.mpc.table import Table, combine

NEVER = np.iinfo(np.int32).max
_UNMERGED = np.array((NEVER, -1), [("level", np.int32), ("leader", np.int64)])


def merges(name: Ints, level: ArrayLike, leader: ArrayLike) -> Records:
    """At `level`, the component that `name` led becomes part of the one that `leader`, a lower id, leads."""
    return records(name=name, level=np.asarray(level, np.int32), leader=leader)


class Nesting:
    """Nested partitions, one for each level, in which every component is named after its least point.

    So a point leads its component up to some level, and never again. That level and its leader there are all that
    is kept: n records in all, however many levels there are. `names`, `levels` and `leaders` are this rank's.
    """

    def __init__(self, machine: Machine, merged: Records) -> None:
        """No leader in `merged` may itself merge at the same level. One round."""
        self.machine = machine
        self._table = Table(machine, merged["name"], _entries(merged))

    @property
    def names(self) -> Ints:
        return self._table.keys

    @property
    def levels(self) -> Array:
        return self._table.values["level"]

    @property
    def leaders(self) -> Ints:
        return self._table.values["leader"]

    def lift(self, names: Ints, level: ArrayLike) -> Ints:
        """The leaders at `level` of points that lead in the partition just before it. Two rounds."""
        entries = self._table.get(names, _UNMERGED)
        return np.where(entries["level"] <= level, entries["leader"], names)

    def find(self, points: Ints, level: ArrayLike) -> Ints:
        """The leaders at `level` of any points. Three rounds for each partition on the way."""
        leaders, levels = self.lift(points, level), np.broadcast_to(level, points.shape)
        moving = leaders != points
        while self.machine.any(moving.any()):
            before = leaders[moving]
            leaders[moving] = after = self.lift(before, levels[moving])
            moving[moving.copy()] = after != before
        return leaders

    def add(self, merged: Records) -> None:
        """Add partitions at new levels, between those that are there. Their merges may form chains."""
        arrived = Route.by_key(self.machine, merged, merged["name"]).rows
        table = self._table
        table.keys, table.values = combine(
            np.concatenate([arrived["name"], table.keys]), np.concatenate([_entries(arrived), table.values])
        )
        self._shorten(np.searchsorted(table.keys, arrived["name"]))

    def coarsened(self, levels: Array) -> "Nesting":
        """A copy with `levels` in place of this rank's. Of the partitions that now share a level, the last stays."""
        other = copy.copy(self)
        other._table = copy.copy(self._table)
        other._table.values = self._table.values.copy()
        other.levels[:] = levels
        other._shorten(np.arange(len(levels)))
        return other

    def _shorten(self, moving: Ints) -> None:
        """Jump pointers until none of these records names a leader that merges at the same level."""
        while self.machine.any(len(moving) > 0):
            entries = self._table.get(self.leaders[moving], _UNMERGED)
            same = entries["level"] == self.levels[moving]
            moving = moving[same]
            self.leaders[moving] = entries["leader"][same]


def _entries(merged: Records) -> Records:
    return records(level=merged["level"], leader=merged["leader"])
