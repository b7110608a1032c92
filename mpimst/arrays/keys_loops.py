"""Integer keys: hashing them to ranks and to places, and sorting them."""

from typing import Any

import numpy as np

from mpimst.host.compiler.declare import Bools1D, Int32s1D, Int64s1D, Int64s2D, UInt32s2D, helper, kernel
from mpimst.host.compiler.vectors import count_bits, prefetch

DIGIT = 11  # bits of a radix pass, at most
_CACHED, _AHEAD = 2**18, 16  # slots, and keys
_FEW = 24  # elements, which are sorted by insertion


@helper
def _first_slot(key: int, slots: Any) -> Any:
    mixed = np.uint64(key) * np.uint64(0xD6E8FEB86659FD93)
    mixed = (mixed ^ mixed >> np.uint64(32)) * np.uint64(0xD6E8FEB86659FD93)
    return np.int64(mixed >> np.uint64(32)) & (len(slots) - 1)


@helper
def _look_ahead(given: Any, i: int, keys: Any, slots: Any) -> None:
    """Fetch a later key's slot, and what the slot of a sooner one names. Each misses the cache in a large table."""
    if len(slots) > _CACHED and i + 2 * _AHEAD < len(given):
        slot, place = _first_slot(given[i + 2 * _AHEAD], slots), max(slots[_first_slot(given[i + _AHEAD], slots)], 0)
        prefetch(slots[slot : slot + 1])
        prefetch(keys[place : place + 1])


@helper
def slot_of(key: int, keys: Any, slots: Any) -> Any:
    """Where a table has the key's place among `keys`, or the -1 where it would. The table's size is a power of two."""
    slot = _first_slot(key, slots)
    while slots[slot] >= 0 and keys[slots[slot]] != key:
        slot = (slot + 1) & (len(slots) - 1)
    return slot


@kernel
def enter(given: Int64s1D, slots: Int32s1D, keys: Int64s1D, first: Int64s1D, places: Int64s1D) -> int:
    """List the distinct `keys` in order of `first` appearance, give the place of each, and count them."""
    count = 0
    for i in range(len(given)):
        _look_ahead(given, i, keys, slots)
        slot = slot_of(given[i], keys, slots)
        if slots[slot] < 0:
            slots[slot], keys[count], first[count] = count, given[i], i
            count += 1
        places[i] = slots[slot]
    return count


@kernel
def look_up(given: Int64s1D, slots: Int32s1D, keys: Int64s1D, places: Int64s1D) -> None:
    for i in range(len(given)):
        _look_ahead(given, i, keys, slots)
        places[i] = slots[slot_of(given[i], keys, slots)]


@kernel
def mark_others(
    ids: Int64s1D, start: int, size: int, slots: Int32s1D, blocks: Int64s1D, bits: Int64s1D, places: Int64s1D
) -> int:
    """Place each of the `size` ids from `start` on. Any other sets a bit of its block, and gets ~ that block's place.

    Returns the number of `blocks`.
    """
    count = 0
    for i in range(len(ids)):
        places[i] = ids[i] - start
        if not 0 <= places[i] < size:
            slot = slot_of(ids[i] >> 6, blocks, slots)
            if slots[slot] < 0:
                slots[slot], blocks[count], bits[count] = count, ids[i] >> 6, 0
                count += 1
            bits[slots[slot]] |= 1 << (ids[i] & 63)
            places[i] = ~slots[slot]
    return count


@kernel
def number_others(
    ids: Int64s1D, size: int, firsts: Int64s1D, bits: Int64s1D, places: Int64s1D, distinct: Int64s1D
) -> None:
    """After `mark_others`, given the number in `distinct` of each block's first id."""
    for i in range(len(ids)):
        if places[i] < 0:
            number = firsts[~places[i]] + count_bits(bits[~places[i]] & ~(-1 << (ids[i] & 63)))
            places[i], distinct[number] = size + number, ids[i]


@kernel
def hash_to_ranks(keys: Int64s1D, ranks: int, out: Int64s1D) -> None:
    for i in range(len(keys)):
        mixed = np.uint64(keys[i]) * np.uint64(0x9E3779B97F4A7C15)
        mixed = (mixed ^ mixed >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
        out[i] = (mixed >> np.uint64(32)) * np.uint64(ranks) >> np.uint64(32)


@kernel
def counting_sort(destinations: Int64s1D, starts: Int64s1D, order: Int64s1D) -> None:
    """The stable order by destination, given where each destination starts. Leaves `starts` at their ends."""
    for i in range(len(destinations)):
        order[starts[destinations[i]]] = i
        starts[destinations[i]] += 1


@helper
def _insert(values: Any, order: Any) -> None:
    for i in range(1, len(values)):
        value, index, place = values[i], order[i], i
        while place and values[place - 1] > value:
            values[place], order[place] = values[place - 1], order[place - 1]
            place -= 1
        values[place], order[place] = value, index


@helper
def _digits(value: int, low: int, shift: int) -> Any:
    return np.uint64(value) - np.uint64(low) >> np.uint64(shift)


@helper
def _radix_pass(values: Any, order: Any, to_values: Any, to_order: Any, low: int, shift: int, counts: Any) -> None:
    mask = np.uint64(len(counts) - 1)
    for digit in range(len(counts)):
        counts[digit] = 0
    for value in values:
        counts[_digits(value, low, shift) & mask] += 1
    start = 0
    for digit in range(len(counts)):
        start, counts[digit] = start + counts[digit], start
    for i in range(len(values)):
        digit = _digits(values[i], low, shift) & mask
        place = np.uint64(counts[digit])
        to_values[place], to_order[place], counts[digit] = values[i], order[i], place + np.uint64(1)


@helper
def _bit_length(value: Any) -> int:
    bits = 0
    while bits < 64 and np.uint64(value) >> np.uint64(bits):
        bits += 1
    return bits


@helper
def _split(values: Any, order: Any, starts: Any, spare_values: Any, spare_order: Any, counts: Any) -> bool:
    """Sort by the leading bits that differ, and mark where they change. Returns whether those were all the bits."""
    low = high = values[0]
    descents = shift = 0
    for i in range(1, len(values)):
        low, high, descents = min(low, values[i]), max(high, values[i]), descents + (values[i] < values[i - 1])
    if descents and len(values) <= _FEW:
        _insert(values, order)
    elif descents:
        bits = _bit_length(_digits(high, low, 0))
        digit = min(_bit_length(len(values)) - 1, DIGIT, (bits + 1) // 2)
        shift = max(bits - 2 * digit, 0)
        _radix_pass(values, order, spare_values, spare_order, low, shift, counts[: 1 << digit])
        _radix_pass(spare_values, spare_order, values, order, low, shift + digit, counts[: 1 << digit])
    for i in range(1, len(values)):
        starts[i] = _digits(values[i], low, shift) != _digits(values[i - 1], low, shift)
    return shift == 0


@kernel
def refine(key: Int64s1D, order: Int64s1D, starts: Bools1D, spare: Int64s2D, counts: Int64s1D) -> None:
    """Sort `order` by `key`, stably, within each run that `starts` marks; and mark the new runs.

    `starts` has one more element, which is set.
    """
    start = fetched = 0
    while start < len(order):
        stop = start + 1
        while not starts[stop]:
            stop += 1
        size, values = stop - start, spare[0][start:stop]
        if size > 1 and start >= fetched:
            fetched = stop
            for i in range(size):
                values[i] = key[order[start + i]]
        if size == 1 or _split(values, order[start:stop], starts[start:stop], spare[1][:size], spare[2][:size], counts):
            start = stop


@kernel
def hash_rows(words: UInt32s2D, factors: Int64s2D, out: Int64s2D) -> None:
    """Two multilinear hashes of each row, modulo 2^64."""
    high_factors, low_factors = factors[0], factors[1]
    for i in range(len(words)):
        row, high, low = words[i], np.uint64(0), np.uint64(0)
        for k in range(len(row)):
            high += np.uint64(row[k]) * np.uint64(high_factors[k])
            low += np.uint64(row[k]) * np.uint64(low_factors[k])
        out[i, 0], out[i, 1] = high, low
