"""A chain of ever coarser partitions of the points, in one record for each point."""

import copy

import numpy as np
from numpy.typing import ArrayLike

from mpimst.arrays import HIGHEST, Array, Ints, Records, records
from mpimst.mpc.batches import batches
from mpimst.mpc.machine import Machine
from mpimst.mpc.scatter import Scatter
from mpimst.mpc.table import Table

NEVER = HIGHEST
_BYTES_TO_LIFT = 64  # a pair of names, within the three batches that may be held
_UNMERGED = np.array((NEVER, -1), [("level", np.int64), ("leader", np.int64)])


def merges(name: Ints, level: ArrayLike, leader: ArrayLike) -> Records:
    """At `level`, the component that `name` led becomes part of the one that `leader`, a lower id, leads."""
    return records(name=name, level=np.asarray(level, np.int64), leader=leader)


class Partitions:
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
        """The leaders at `level` of points that lead in the partition just before it.

        One round, and two for each batch.
        """
        leaders, levels = np.empty_like(names), np.broadcast_to(level, names.shape)
        for batch in batches(self.machine, len(names), _BYTES_TO_LIFT):
            entries = self._table.get(names[batch], _UNMERGED)
            leaders[batch] = np.where(entries["level"] <= levels[batch], entries["leader"], names[batch])
        return leaders

    def find(self, points: Ints, level: ArrayLike) -> Ints:
        """The leaders at `level` of any points. In each batch, two rounds for each partition on the way."""
        leaders, levels = np.empty(points.shape, np.int64), np.broadcast_to(level, points.shape)
        for batch in batches(self.machine, len(points), _BYTES_TO_LIFT):
            leaders[batch] = self._followed(points[batch].flatten(), levels[batch].ravel()).reshape(
                leaders[batch].shape
            )
        return leaders

    def _followed(self, leaders: Ints, levels: Array) -> Ints:
        moving, asked = np.arange(len(leaders)), True
        while asked:
            entries, asked = self._table.ask(leaders[moving], _UNMERGED)
            merged = entries["level"] <= levels[moving]
            moving = moving[merged]
            leaders[moving] = entries["leader"][merged]
        return leaders

    def extended(self, merged: Records) -> "Partitions":
        """With more partitions above those that are there. One round."""
        return Partitions(self.machine, np.concatenate([merges(self.names, self.levels, self.leaders), merged]))

    def copy(self) -> "Partitions":
        return self._with_levels(self.levels)

    def add(self, merged: Records) -> None:
        """Add partitions between those that are there, of which the last joins all. One round, and those of jumps.

        The merges may form chains, and a name may have several.
        """
        route = Scatter.by_key(self.machine, merged, merged["name"])
        if not route.total:
            return
        places = self.places(route.rows["name"])
        self._table.values.put(places, _entries(route.rows))
        del route
        self._shorten(places)

    def places(self, names: Ints) -> Ints:
        """Where this rank has the records of names that it owns."""
        return self._table.index.find(names)

    def coarsened(self, levels: Array) -> "Partitions":
        """A copy with `levels` in place of this rank's. Of the partitions that now share a level, the last stays."""
        other = self._with_levels(levels)
        other._shorten(np.arange(len(levels)))
        return other

    def halved(self) -> "Partitions":
        """`coarsened(levels // 2)`, in two rounds: only a leader from an even level can merge again in its pair."""
        other = self._with_levels(self.levels >> 1)
        other._jump(np.flatnonzero(self.levels & 1 == 0))
        return other

    def _with_levels(self, levels: Array) -> "Partitions":
        other = copy.copy(self)
        other._table = copy.copy(self._table)
        other._table.values = self._table.values.copy()
        other.levels[:] = levels
        return other

    def _shorten(self, moving: Ints) -> None:
        """Jump pointers until none of these records names a leader that merges at the same level."""
        asked = True
        while asked:
            moving, asked = self._jump(moving)

    def _jump(self, moving: Ints) -> tuple[Ints, bool]:
        """The records that took their leader's leader, and whether any rank had one to try."""
        entries, asked = self._table.ask(self.leaders[moving], _UNMERGED)
        same = entries["level"] == self.levels[moving]
        self.leaders[moving[same]] = entries["leader"][same]
        return moving[same], asked


def _entries(merged: Records) -> Records:
    return records(level=merged["level"], leader=merged["leader"])
