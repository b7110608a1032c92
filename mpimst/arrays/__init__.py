"""Array work within one rank: records, ordering and runs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpimst.arrays import keys_loops as loops
from mpimst.arrays.indices import LocalIndices, as_local_indices

Array: TypeAlias = NDArray[Any]
Records: TypeAlias = NDArray[Any]  # named fields
Ints: TypeAlias = NDArray[np.int64]
Floats: TypeAlias = NDArray[np.float64]
Bools: TypeAlias = NDArray[np.bool_]

HIGHEST = np.iinfo(np.int64).max


@dataclass
class RowStore:
    """Rows that a rank can read: its own, and after them those that it has borrowed."""

    local: Array
    ghosts: Array

    @classmethod
    def of(cls, rows: Array) -> "RowStore":
        return cls(rows, rows[:0])

    def take(self, places: LocalIndices) -> Array:
        rows, own = np.empty((len(places), *self.local.shape[1:]), self.local.dtype), places < len(self.local)
        rows[own], rows[~own] = self.local[places[own]], self.ghosts[places[~own] - len(self.local)]
        return rows


class Selection(NamedTuple):
    """Some rows of a store, not yet copied."""

    store: RowStore
    indices: LocalIndices

    @classmethod
    def of(cls, rows: Array) -> "Selection":
        return cls(RowStore.of(rows), as_local_indices(np.arange(len(rows))))

    def cut(self, part: slice | Ints) -> "Selection":
        return Selection(self.store, self.indices[part])


def records(**fields: ArrayLike) -> Records:
    """Records from columns. The first column sets the length, and a scalar fills its column."""
    columns = {name: np.asarray(column) for name, column in fields.items()}
    length = len(next(iter(columns.values())))
    result = np.empty(length, [(name, column.dtype, column.shape[1:]) for name, column in columns.items()])
    for name, column in columns.items():
        result[name] = column
    return result


def select(array: Array, mask: Bools) -> Array:
    """`array[mask]`, by the route that is several times faster for records."""
    return array.take(np.flatnonzero(mask), axis=0)


def row_bytes(array: Array) -> int:
    return array.itemsize * math.prod(array.shape[1:])


def chunks(length: int, size: int) -> Iterator[slice]:
    size = max(size, 1)
    return (slice(start, min(start + size, length)) for start in range(0, length, size))


def drain(arrays: list[Array]) -> Iterator[Array]:
    """The arrays in turn, each taken out of the list so that it can be freed."""
    while arrays:
        yield arrays.pop(0)


def bounds(sizes: Ints) -> Ints:
    """Where each of several pieces starts when they are laid end to end, and then where the last one ends."""
    ends = np.zeros(len(sizes) + 1, np.int64)
    np.add.accumulate(sizes, dtype=np.int64, out=ends[1:])
    return ends


def pieces(array: Array, sizes: Ints) -> Iterator[Array]:
    return (array[start:stop] for start, stop in pairwise(bounds(sizes).tolist()))


def ranges(starts: Ints, sizes: Ints) -> Ints:
    """`arange(start, start + size)` for each pair, joined."""
    ends = bounds(sizes)
    return np.repeat(starts - ends[:-1], sizes) + np.arange(ends[-1])


def order_by(*keys: Array) -> Ints:
    """The stable order by the first key, then the second, and so on. Float keys must not be negative.

    A radix sort from the leading bits down, so a later key costs only where the earlier ones tie.
    """
    length = len(keys[0])
    order, starts = np.arange(length), np.zeros(length + 1, bool)
    starts[0] = starts[-1] = True
    spare, counts = np.empty((3, length), np.int64), np.empty(2**loops.DIGIT, np.int64)
    for key in keys:
        if starts.all():
            break
        whole = (key + 0.0).view(np.int64) if key.dtype.kind == "f" else np.ascontiguousarray(key, np.int64)
        loops.refine(whole, order, starts, spare, counts)
        del whole
    return order


def run_starts(*keys: Array) -> Bools:
    """Whether each element differs from the one before it in any key."""
    starts = np.zeros(len(keys[0]), bool)
    starts[:1] = True
    for key in keys:
        starts[1:] |= key[1:] != key[:-1]
    return starts


def run_sizes(starts: Bools) -> Ints:
    return np.diff(np.flatnonzero(starts), append=len(starts))


class Index:
    """A hash table of the distinct `keys` among some, in the order in which they first appear."""

    def __init__(self, keys: Ints, slots: Array) -> None:
        self.keys, self._slots = keys, slots

    @classmethod
    def of(cls, given: Ints) -> tuple["Index", Ints, Ints]:
        """Also where each distinct key first appears, and the place of each given key among them."""
        given = np.ascontiguousarray(given)
        slots = np.full(1 << (3 * len(given) // 2).bit_length(), -1, np.int32)
        keys, first, places = (np.empty(len(given), np.int64) for _ in range(3))
        count = loops.enter(given, slots, keys, first, places)
        keys.resize(count, refcheck=False)
        first.resize(count, refcheck=False)
        return cls(keys, slots), first, places

    def find(self, given: Ints) -> Ints:
        """The place of each among `keys`, or -1."""
        places = np.empty(len(given), np.int64)
        loops.look_up(np.ascontiguousarray(given), self._slots, self.keys, places)
        return places


def unique(keys: Ints) -> tuple[Ints, Ints]:
    """The distinct keys as they first appear, and the place of each key among them, in the shape of `keys`."""
    index, _, places = Index.of(keys.ravel())
    return index.keys, places.reshape(keys.shape)


def sorted_unique(keys: Ints) -> tuple[Ints, Ints]:
    """`unique`, with the keys in order."""
    return localized(keys, range(0))


def localized(ids: Ints, own: range) -> tuple[Ints, Ints]:
    """The distinct ids outside `own`, in order; and the place of each id, among `own` and then among those.

    Those ids are hashed in blocks of 64, with a bit for each. Neighbours have near ids, so the table fits the cache.
    """
    flat, places = np.ascontiguousarray(ids).ravel(), np.empty(ids.size, np.int64)
    most = min(len(flat), (int(flat.max(initial=0)) >> 6) - (int(flat.min(initial=0)) >> 6) + 1)
    slots, (blocks, bits) = np.full(2 << most.bit_length(), -1, np.int32), np.empty((2, most), np.int64)
    count = loops.mark_others(flat, own.start, len(own), slots, blocks, bits, places)
    order, firsts = order_by(blocks[:count]), np.empty(count, np.int64)
    ends = bounds(np.bitwise_count(bits[order].view(np.uint64)))
    distinct, firsts[order] = np.empty(ends[-1], np.int64), ends[:-1]
    loops.number_others(flat, len(own), firsts, bits, places, distinct)
    return distinct, places.reshape(ids.shape)


def inverse(order: Ints) -> Ints:
    result = np.empty_like(order)
    result[order] = np.arange(len(order))
    return result
