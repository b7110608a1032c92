"""Array work within one rank: records, pieces laid end to end, sorting, and numbering distinct keys.

Nothing here communicates. The loops that NumPy lacks are compiled, in `keys_loops`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpimst.arrays import keys_loops as loops
from mpimst.arrays.indices import LocalIndices, as_local_indices

Array: TypeAlias = NDArray[Any]
Records: TypeAlias = NDArray[Any]  # a structured array, with named fields
Ints: TypeAlias = NDArray[np.int64]
Floats: TypeAlias = NDArray[np.float64]
Bools: TypeAlias = NDArray[np.bool_]

HIGHEST = np.iinfo(np.int64).max


# Rows and records.


@dataclass
class Resident:
    """The rows that a rank has in memory for a batch of work: its own, and the ghost rows that it has fetched.

    Local indices count through `local` and on through `ghosts`. The two are never joined, since that would copy them.

    unit_type: if set, a row stands for its direction. Kernels scale it to length 1 as they read it, in this type.
    """

    local: Array
    ghosts: Array
    unit_type: type[np.floating] | None = None

    @classmethod
    def of(cls, rows: Array) -> "Resident":
        """A store without ghost rows."""
        return cls(rows, rows[:0])

    def take(self, indices: LocalIndices) -> Array:
        """A copy of these rows, in their stored type."""
        if not len(self.local):
            return self.ghosts.take(indices, axis=0)
        if not len(self.ghosts):
            return self.local.take(indices, axis=0)
        rows = np.empty((len(indices), *self.local.shape[1:]), self.local.dtype)
        is_own = indices < len(self.local)
        rows[is_own] = self.local[indices[is_own]]
        rows[~is_own] = self.ghosts[indices[~is_own] - len(self.local)]
        return rows


class Selection(NamedTuple):
    """Some rows of a store, not yet copied."""

    store: Resident
    indices: LocalIndices

    @classmethod
    def of(cls, rows: Array, unit_type: type[np.floating] | None = None) -> "Selection":
        """All of the `rows`."""
        return cls(Resident(rows, rows[:0], unit_type), as_local_indices(np.arange(len(rows))))

    def cut(self, part: slice | Ints) -> "Selection":
        """A `part` of the selected rows."""
        return Selection(self.store, self.indices[part])


def records(**fields: ArrayLike) -> Records:
    """Records from columns. The first column sets the length, and a scalar fills its column."""
    columns = {name: np.asarray(column) for name, column in fields.items()}
    length = len(next(iter(columns.values())))
    result = np.empty(length, _record_type(*[(name, array.dtype, array.shape[1:]) for name, array in columns.items()]))
    for name, column in columns.items():
        result[name] = column
    return result


@lru_cache(maxsize=256)  # making a type takes longer than filling a few thousand records
def _record_type(*fields: tuple[str, np.dtype[Any], tuple[int, ...]]) -> np.dtype[Any]:
    return np.dtype(list(fields))


def select(array: Array, mask: Bools) -> Array:
    """`array[mask]`, in a way that is several times faster for records."""
    return array.take(np.flatnonzero(mask), axis=0)


def row_bytes(array: Array) -> int:
    """The size of `array[0]`, even if the array is empty."""
    return array.itemsize * math.prod(array.shape[1:])


# Pieces.


def chunks(length: int, size: int) -> Iterator[slice]:
    """Slices that cover `range(length)`, each of `size` elements (at least one) but for the last.

    They keep temporary arrays small. Work that communicates is cut by `mpc.batches`, on which all ranks agree.
    """
    size = max(size, 1)
    return (slice(start, min(start + size, length)) for start in range(0, length, size))


def drain(arrays: list[Array]) -> Iterator[Array]:
    """The arrays one by one, each taken out of the list so that it can be freed."""
    while arrays:
        yield arrays.pop(0)


def bounds(sizes: Ints) -> Ints:
    """Where each of several pieces starts when they are laid end to end, and then where the last one ends.

    Sizes [2, 0, 3] give [0, 2, 2, 5], like the row pointers of a CSR matrix.
    """
    ends = np.zeros(len(sizes) + 1, np.int64)
    np.add.accumulate(sizes, dtype=np.int64, out=ends[1:])
    return ends


def pieces(array: Array, sizes: Ints) -> Iterator[Array]:
    """Views of consecutive pieces of these `sizes`."""
    return (array[start:stop] for start, stop in pairwise(bounds(sizes).tolist()))


def ranges(starts: Ints, sizes: Ints) -> Ints:
    """`arange(start, start + size)` for each pair, joined. Starts [7, 2] and sizes [2, 3] give [7, 8, 2, 3, 4]."""
    ends = bounds(sizes)
    return np.repeat(starts - ends[:-1], sizes) + np.arange(ends[-1])


# Sorting.


def order_by(*keys: Array) -> Ints:
    """The indices that sort stably by the first key, then the second, and so on. Float keys must not be negative.

    It is a radix sort from the leading bits down, so a later key costs time only where the earlier ones tie.
    Memory: 25 bytes for each element beside the result, and a copy of one key.
    """
    length = len(keys[0])
    order = np.arange(length)
    # A run is a stretch of `order` whose elements have tied so far. At first there is one, and a mark for its end.
    starts_run = np.zeros(length + 1, bool)
    starts_run[0] = True
    starts_run[-1] = True
    scratch = np.empty((3, length), np.int64)
    digit_counts = np.empty(2**loops.MOST_DIGIT_BITS, np.int64)
    for key in keys:
        if starts_run.all():  # no ties are left
            break
        loops.sort_runs(_as_sortable_integers(key), order, starts_run, scratch, digit_counts)
    return order


def _as_sortable_integers(key: Array) -> Ints:
    if key.dtype.kind == "f":
        # Floats that are not negative sort as their bits do. Adding 0.0 turns -0.0, whose sign bit is set, into 0.0.
        return (key + 0.0).view(np.int64)
    return np.ascontiguousarray(key, np.int64)


def inverse(order: Ints) -> Ints:
    """The inverse of a permutation: where each index stands in `order`."""
    result = np.empty_like(order)
    result[order] = np.arange(len(order))
    return result


def run_starts(*keys: Array) -> Bools:
    """Whether each element starts a run of equal ones: it is the first, or differs in some key from the one before."""
    starts = np.zeros(len(keys[0]), bool)
    starts[:1] = True
    for key in keys:
        starts[1:] |= key[1:] != key[:-1]
    return starts


def run_sizes(starts: Bools) -> Ints:
    """The length of each run, from `run_starts`."""
    return np.diff(np.flatnonzero(starts), append=len(starts))


# Numbering distinct keys.


class Index:
    """A hash table that numbers the distinct `keys` among some, in the order in which they first appear."""

    def __init__(self, keys: Ints, slots: Array) -> None:
        self.keys = keys
        self._slots = slots  # see `keys_loops`

    @classmethod
    def of(cls, given: Ints) -> tuple["Index", Ints, Ints]:
        """The index; for each distinct key, where in `given` it first appears; and for each given key, its number."""
        given = np.ascontiguousarray(given)
        slot_count = 1 << (3 * len(given) // 2).bit_length()  # so the table is at most two thirds full
        slots = np.full(slot_count, -1, np.int32)
        keys = np.empty(len(given), np.int64)
        first_seen = np.empty(len(given), np.int64)
        numbers = np.empty(len(given), np.int64)
        count = loops.number_keys(given, slots, keys, first_seen, numbers)
        # In place, since a slice would keep the whole array alive and a copy would raise the peak.
        keys.resize(count, refcheck=False)
        first_seen.resize(count, refcheck=False)
        return cls(keys, slots), first_seen, numbers

    def find(self, given: Ints) -> Ints:
        """The index of each given key in `keys`, or -1."""
        numbers = np.empty(len(given), np.int64)
        loops.look_up(np.ascontiguousarray(given), self._slots, self.keys, numbers)
        return numbers


def unique(keys: Ints) -> tuple[Ints, Ints]:
    """The distinct keys as they first appear; and in the shape of `keys`, the index of each among those."""
    index, _, numbers = Index.of(keys.ravel())
    return index.keys, numbers.reshape(keys.shape)


def sorted_unique(keys: Ints) -> tuple[Ints, Ints]:
    """`unique`, with the distinct keys in rising order."""
    return localized(keys, range(0))


def localized(ids: Ints, own: range) -> tuple[Ints, Ints]:
    """Renumber global `ids` for a rank that owns the range `own`: its own come first, and the ghosts after them.

    Returns the ghosts, which are the distinct ids outside `own` in rising order; and in the shape of `ids`, the local
    index of each. With own = range(10, 13), the ids [11, 40, 5, 40] give the ghosts [5, 40] and [1, 4, 3, 4].

    The ghosts are hashed in blocks of 64 consecutive ids, with a bit for each, and only the blocks are sorted.
    Neighbouring points have near positions, so there are few blocks and the table fits the cache.
    """
    flat = np.ascontiguousarray(ids).ravel()
    indices = np.empty(ids.size, np.int64)
    lowest_block = int(flat.min(initial=0)) >> loops.BLOCK_BITS
    highest_block = int(flat.max(initial=0)) >> loops.BLOCK_BITS
    most_blocks = min(len(flat), highest_block - lowest_block + 1)
    slots = np.full(2 << most_blocks.bit_length(), -1, np.int32)  # at most half full
    blocks, bit_sets = np.empty((2, most_blocks), np.int64)
    block_count = loops.mark_ghosts(flat, own.start, len(own), slots, blocks, bit_sets, indices)

    # A block's ghosts are numbered after those of all lower blocks.
    order = order_by(blocks[:block_count])
    ends = bounds(np.bitwise_count(bit_sets[order].view(np.uint64)))
    first_ghost_of_block = np.empty(block_count, np.int64)
    first_ghost_of_block[order] = ends[:-1]
    ghosts = np.empty(ends[-1], np.int64)
    loops.number_ghosts(flat, len(own), first_ghost_of_block, bit_sets, indices, ghosts)
    return ghosts, indices.reshape(ids.shape)
