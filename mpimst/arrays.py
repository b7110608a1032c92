"""Array work within one rank: records, ordering and runs."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]
Records: TypeAlias = NDArray[Any]  # named fields
Ints: TypeAlias = NDArray[np.int64]
Floats: TypeAlias = NDArray[np.float64]
Bools: TypeAlias = NDArray[np.bool_]

HIGHEST = np.iinfo(np.int64).max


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
    return array.itemsize * int(np.prod(array.shape[1:]))


def chunks(length: int, size: int) -> Iterator[slice]:
    size = max(size, 1)
    return (slice(start, min(start + size, length)) for start in range(0, length, size))


def drain(arrays: list[Array]) -> Iterator[Array]:
    """The arrays in turn, each taken out of the list so that it can be freed."""
    while arrays:
        yield arrays.pop(0)


def bounds(sizes: Ints) -> Ints:
    """Where each of several pieces starts when they are laid end to end, and then where the last one ends."""
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


def pieces(array: Array, sizes: Ints) -> Iterator[Array]:
    return (array[start:stop] for start, stop in pairwise(bounds(sizes).tolist()))


def ranges(starts: Ints, sizes: Ints) -> Ints:
    """`arange(start, start + size)` for each pair, joined."""
    ends = bounds(sizes)
    return np.repeat(starts - ends[:-1], sizes) + np.arange(ends[-1])


def order_by(*keys: Array) -> Ints:
    """The stable order by the first key, then the second, and so on. Float keys must not be negative.

    A radix sort whose digits are as wide as fits beside an index in 64 bits, so that each pass is one vectorised
    `np.sort`. That is about ten times as fast as `np.lexsort`.
    """
    length = len(keys[0])
    if length < 512:
        return np.lexsort(keys[::-1])
    if len(keys) == 1 and keys[0].itemsize <= 2:
        return np.argsort(keys[0], kind="stable")  # NumPy's own radix sort
    index_bits = (length - 1).bit_length()
    order = None
    for digit in _digits(keys, 64 - index_bits):
        digit = digit if order is None else digit[order]
        digit <<= index_bits
        for part in chunks(length, 2**15):
            digit[part] |= np.arange(part.start, part.stop, dtype=np.uint64)
        few_runs = np.count_nonzero(digit[1:] < digit[:-1]) < 64  # as when sorted rows arrive from each rank
        digit.sort(kind="stable" if few_runs else "quicksort")
        digit &= (1 << index_bits) - 1
        order = digit.view(np.int64) if order is None else order[digit.view(np.int64)]
    return np.arange(length) if order is None else order


def _digits(keys: tuple[Array, ...], width: int) -> Iterator[Array]:
    """The keys as one long number, cut into digits of `width` bits, the least significant first."""
    digit, filled = None, 0
    for key in reversed(keys):
        whole = (key + 0.0).view(np.int64) if key.dtype.kind == "f" else key.astype(np.int64)
        whole -= whole.min()
        rest = whole.view(np.uint64)
        bits = int(rest.max()).bit_length()
        while bits:
            taken = min(bits, width - filled)
            part = rest if taken == bits else rest & ((1 << taken) - 1)
            if taken < bits:
                rest >>= taken
            part <<= filled
            digit = part if digit is None else np.bitwise_or(digit, part, out=digit)
            bits, filled = bits - taken, filled + taken
            if filled == width:
                yield digit
                digit, filled = None, 0
    if digit is not None:
        yield digit


def run_starts(*keys: Array) -> Bools:
    """Whether each element differs from the one before it in any key."""
    starts = np.zeros(len(keys[0]), bool)
    starts[:1] = True
    for key in keys:
        starts[1:] |= key[1:] != key[:-1]
    return starts


def run_sizes(starts: Bools) -> Ints:
    return np.diff(np.flatnonzero(starts), append=len(starts))


def group(keys: Ints, *ties: Array) -> tuple[Ints, Ints]:
    """The index of one element for each distinct key, the least by `ties`, in key order; and each element's group."""
    order = order_by(keys, *ties)
    starts = run_starts(keys[order])
    group_of = np.empty(len(keys), np.int64)
    before = -1
    for part in chunks(len(keys), 2**15):
        group_of[order[part]] = groups = before + np.cumsum(starts[part])
        before = groups[-1]
    return order[starts], group_of


def unique(keys: Ints) -> tuple[Ints, Ints]:
    """The distinct keys in order, and the place of each key among them, in the shape of `keys`."""
    flat = keys.ravel()
    first, inverse = group(flat)
    return flat[first], inverse.reshape(keys.shape)
