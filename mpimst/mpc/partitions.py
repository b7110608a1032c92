"""A chain of ever coarser partitions of the points, in one record for each point.

The partitions are numbered from the finest up. Those numbers are called levels, as they are in mst/, but any rising
numbers will do: euler/ keeps its layers here.
"""

import copy

import numpy as np
from numpy.typing import ArrayLike

from mpimst.arrays import HIGHEST, Array, Bools, Ints, Records, records
from mpimst.mpc.batches import batches
from mpimst.mpc.machine import Machine
from mpimst.mpc.pointers import jump_pointers
from mpimst.mpc.scatter import Scatter
from mpimst.mpc.table import Table

NEVER = HIGHEST
_UNMERGED = np.array((NEVER, -1), [("level", np.int64), ("leader", np.int64)])
# A job is at most an edge's two names. Each is answered by an entry, which is held as it arrives and in its place.
_BYTES_TO_LIFT = 2 * 2 * _UNMERGED.itemsize


def merges(name: Ints, level: ArrayLike, leader: ArrayLike) -> Records:
    """At `level`, the component that `name` led becomes part of the one that `leader`, a lower point, leads."""
    return records(name=name, level=np.asarray(level, np.int64), leader=leader)


class Partitions:
    """Nested partitions, one for each level, in which every component is named after its least point, its *leader*.

    So a point leads its component up to some level, and never again. That level and its leader there are all that
    is kept: n records in all, however many levels there are. A point that always leads has none.

    `names`, `levels` and `leaders` are the columns of this rank's records, which are placed by a hash of the name.
    """

    def __init__(self, machine: Machine, merged: Records) -> None:
        """From `merges` on any ranks. No leader in them may itself merge at the same level. One round."""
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

        `level` is broadcast to the shape of `names`. One round, and two for each batch.
        """
        leaders = np.empty_like(names)
        levels = np.broadcast_to(level, names.shape)
        for batch in batches(self.machine, len(names), _BYTES_TO_LIFT):
            entries = self._table.get(names[batch], _UNMERGED)
            leaders[batch] = np.where(entries["level"] <= levels[batch], entries["leader"], names[batch])
        return leaders

    def find(self, points: Ints, level: ArrayLike) -> Ints:
        """The leaders at `level` of any points. In each batch, two rounds for each partition on the way."""
        leaders = np.empty(points.shape, np.int64)
        levels = np.broadcast_to(level, points.shape)
        for batch in batches(self.machine, len(points), _BYTES_TO_LIFT):
            shape = leaders[batch].shape
            leaders[batch] = self._climb(points[batch].flatten(), levels[batch].ravel()).reshape(shape)
        return leaders

    def _climb(self, leaders: Ints, levels: Array) -> Ints:
        """Hop from leader to leader, in place. No pointer may jump here: the partitions on the way must stay."""
        moving = np.arange(len(leaders))
        any_is_moving = True
        while any_is_moving:
            entries, any_is_moving = self._table.ask(leaders[moving], _UNMERGED)
            has_merged = entries["level"] <= levels[moving]
            moving = moving[has_merged]
            leaders[moving] = entries["leader"][has_merged]
        return leaders

    def extended(self, merged: Records) -> "Partitions":
        """With more partitions above those that are there. One round."""
        return Partitions(self.machine, np.concatenate([merges(self.names, self.levels, self.leaders), merged]))

    def copy(self) -> "Partitions":
        """Local."""
        return self._with_levels(self.levels)

    def add(self, merged: Records) -> None:
        """Add partitions between those that are there, of which the last joins all. One round, and those of jumps.

        The merges may form chains, and a name may have several.
        """
        scatter = Scatter.by_key(self.machine, merged, merged["name"])
        if not scatter.total:
            return
        places = self.places(scatter.rows["name"])
        self._table.values.put(places, _entries(scatter.rows))
        del scatter
        self._shorten(places)

    def places(self, names: Ints) -> Ints:
        """Where this rank has the records of names that it owns. Local."""
        return self._table.index.find(names)

    def coarsened(self, levels: Array) -> "Partitions":
        """A copy with `levels` in place of this rank's. Of the partitions that now share a level, the last stays."""
        other = self._with_levels(levels)
        other._shorten(np.arange(len(levels)))
        return other

    def halved(self) -> "Partitions":
        """`coarsened(levels // 2)`, in two rounds: only a leader from an even level can merge again in its pair."""
        other = self._with_levels(self.levels // 2)
        other._shorten(np.flatnonzero(self.levels % 2 == 0), most_jumps=1)
        return other

    def _with_levels(self, levels: Array) -> "Partitions":
        """A copy that shares the names and their index."""
        other = copy.copy(self)
        other._table = copy.copy(self._table)
        other._table.values = self._table.values.copy()
        other.levels[:] = levels
        return other

    def _shorten(self, places: Ints, most_jumps: int = HIGHEST) -> None:
        """Jump pointers until none of these records names a leader that merges at the same level."""

        def extend(moving: Ints, of_leaders: Records) -> Bools:
            merges_too = of_leaders["level"] == self.levels[moving]
            self.leaders[moving[merges_too]] = of_leaders["leader"][merges_too]
            return merges_too

        jump_pointers(lambda names: self._table.ask(names, _UNMERGED), self.leaders, places, extend, most_jumps)


def _entries(merged: Records) -> Records:
    return records(level=merged["level"], leader=merged["leader"])
