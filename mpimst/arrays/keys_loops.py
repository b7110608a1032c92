"""Compiled loops on integer keys: a hash table, hashing to ranks, and sorting. `mpimst.arrays` allocates for them.

The hash table uses open addressing with linear probing, and is two arrays. `keys` holds the distinct keys in the order
in which they came, and a key's index there is its *number*. `slots` has a power of two of entries, each a number or -1.

The casts to uint64 make products wrap round and shifts unsigned. Numba would take a mix of int64 and uint64 as a float.
"""

from typing import Any

import numpy as np

from mpimst.host.compiler.declare import Bools1D, Int32s1D, Int64s1D, Int64s2D, UInt32s2D, helper, kernel
from mpimst.host.compiler.vectors import count_bits, prefetch

_CACHED_SLOTS = 2**18  # a table of up to 1 MiB stays in the cache, and gains nothing from prefetching
_PREFETCH_AHEAD = 16  # keys

BLOCK_BITS = 6  # a block is 64 consecutive ids, so that an int64 has a bit for each
_WITHIN_BLOCK = 2**BLOCK_BITS - 1

MOST_DIGIT_BITS = 11  # in a pass of the radix sort, whose 16 KiB of counts then fit the first-level cache
_SHORT_RUN = 24  # elements, up to which a run is sorted by insertion


# The hash table.


@helper
def _first_slot(key: int, slots: Any) -> Any:
    """Where the search for a key begins. Any odd factor with well-spread bits would do."""
    mixed = np.uint64(key) * np.uint64(0xD6E8FEB86659FD93)
    mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
    return np.int64(mixed >> np.uint64(32)) & (len(slots) - 1)


@helper
def _prefetch_later_keys(given: Any, i: int, keys: Any, slots: Any) -> None:
    """In a large table a look-up misses the cache twice: for the slot, and for the key that the slot names.

    So ask for the slot of a key far ahead, and for the entry of `keys` of one half as far, whose slot has arrived.
    """
    if len(slots) > _CACHED_SLOTS and i + 2 * _PREFETCH_AHEAD < len(given):
        slot = _first_slot(given[i + 2 * _PREFETCH_AHEAD], slots)
        number = max(slots[_first_slot(given[i + _PREFETCH_AHEAD], slots)], 0)
        prefetch(slots[slot : slot + 1])
        prefetch(keys[number : number + 1])


@helper
def slot_of(key: int, keys: Any, slots: Any) -> Any:
    """The slot that holds the key's number, or else the empty slot where that would go."""
    slot = _first_slot(key, slots)
    while slots[slot] >= 0 and keys[slots[slot]] != key:
        slot = (slot + 1) & (len(slots) - 1)
    return slot


@kernel
def number_keys(given: Int64s1D, slots: Int32s1D, keys: Int64s1D, first_seen: Int64s1D, numbers: Int64s1D) -> int:
    """Fill an empty table with the `given` keys, and write their `numbers`. Returns how many are distinct.

    `first_seen` gets, for each distinct key, the index in `given` of its first appearance.
    """
    count = 0
    for i in range(len(given)):
        _prefetch_later_keys(given, i, keys, slots)
        key = given[i]
        slot = slot_of(key, keys, slots)
        if slots[slot] < 0:
            slots[slot] = count
            keys[count] = key
            first_seen[count] = i
            count += 1
        numbers[i] = slots[slot]
    return count


@kernel
def look_up(given: Int64s1D, slots: Int32s1D, keys: Int64s1D, numbers: Int64s1D) -> None:
    """Write the `numbers` of the `given` keys, or -1 for one that the table lacks."""
    for i in range(len(given)):
        _prefetch_later_keys(given, i, keys, slots)
        numbers[i] = slots[slot_of(given[i], keys, slots)]


# The two passes of `arrays.localized`. The table's keys are blocks of ids, and `bit_sets[number]` says which ids of
# that block are ghosts.


@kernel
def mark_ghosts(
    ids: Int64s1D,
    own_start: int,
    own_count: int,
    slots: Int32s1D,
    blocks: Int64s1D,
    bit_sets: Int64s1D,
    indices: Int64s1D,
) -> int:
    """Give each own id its local index, and set the bit of each other id. Returns the number of blocks.

    For now, a ghost's entry of `indices` is ~number (that is, -1 - number) of its block. That saves a second look-up.
    """
    count = 0
    for i in range(len(ids)):
        indices[i] = ids[i] - own_start
        if not 0 <= indices[i] < own_count:
            block = ids[i] >> BLOCK_BITS
            slot = slot_of(block, blocks, slots)
            if slots[slot] < 0:
                slots[slot] = count
                blocks[count] = block
                bit_sets[count] = 0
                count += 1
            number = slots[slot]
            bit_sets[number] |= 1 << (ids[i] & _WITHIN_BLOCK)
            indices[i] = ~number
    return count


@kernel
def number_ghosts(
    ids: Int64s1D,
    own_count: int,
    first_ghost_of_block: Int64s1D,
    bit_sets: Int64s1D,
    indices: Int64s1D,
    ghosts: Int64s1D,
) -> None:
    """After `mark_ghosts`, give each ghost its local index, and list the `ghosts` in rising order."""
    for i in range(len(ids)):
        if indices[i] < 0:
            number = ~indices[i]
            ghost_id = ids[i]
            lower_bits = ~(-1 << (ghost_id & _WITHIN_BLOCK))
            ghost = first_ghost_of_block[number] + count_bits(bit_sets[number] & lower_bits)
            indices[i] = own_count + ghost
            ghosts[ghost] = ghost_id


# Other hashes.


@kernel
def hash_to_ranks(keys: Int64s1D, ranks: int, out: Int64s1D) -> None:
    """A rank for each key. The factors differ from `_first_slot`'s, or a rank's keys would crowd into few slots."""
    for i in range(len(keys)):
        mixed = np.uint64(keys[i]) * np.uint64(0x9E3779B97F4A7C15)
        mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        high_half = mixed >> np.uint64(32)
        out[i] = (high_half * np.uint64(ranks)) >> np.uint64(32)  # from [0, 2^32) to [0, ranks), without a division


@kernel
def hash_rows(words: UInt32s2D, factors: Int64s2D, out: Int64s2D) -> None:
    """`out[i, h]` is the sum over k of `words[i, k] * factors[h, k]`, modulo 2^64, for h = 0 and 1."""
    first_factors = factors[0]
    second_factors = factors[1]
    for i in range(len(words)):
        row = words[i]
        first_hash = np.uint64(0)
        second_hash = np.uint64(0)
        for k in range(len(row)):
            first_hash += np.uint64(row[k]) * np.uint64(first_factors[k])
            second_hash += np.uint64(row[k]) * np.uint64(second_factors[k])
        out[i, 0] = first_hash
        out[i, 1] = second_hash


# Sorting. All of it is stable. Where there are `values` and an `order`, the two move together.


@kernel
def counting_sort(destinations: Int64s1D, starts: Int64s1D, order: Int64s1D) -> None:
    """Write the `order` by destination, given where each destination `starts` in it. Leaves `starts` at their ends."""
    for i in range(len(destinations)):
        order[starts[destinations[i]]] = i
        starts[destinations[i]] += 1


@kernel
def sort_runs(key: Int64s1D, order: Int64s1D, starts_run: Bools1D, scratch: Int64s2D, digit_counts: Int64s1D) -> None:
    """Sort `order` by `key` within each run that `starts_run` marks, and mark the new runs, whose keys are equal.

    `starts_run` has one more element than `order`, which is set. `scratch` is (3, len(order)).

    This is a radix sort from the leading bits down. It needs no recursion: a run whose lower bits are still unsorted
    has been split into shorter runs, and the loop goes over those next.
    """
    start = 0
    gathered_up_to = 0  # scratch[0] holds the keys of `order` before this index
    while start < len(order):
        stop = start + 1
        while not starts_run[stop]:
            stop += 1
        size = stop - start
        if size == 1:
            start = stop
            continue
        values = scratch[0][start:stop]
        if start >= gathered_up_to:
            gathered_up_to = stop
            for i in range(size):
                values[i] = key[order[start + i]]
        is_sorted = _sort_by_leading_bits(
            values, order[start:stop], starts_run[start:stop], scratch[1][:size], scratch[2][:size], digit_counts
        )
        if is_sorted:
            start = stop


@helper
def _sort_by_leading_bits(
    values: Any, order: Any, starts_run: Any, spare_values: Any, spare_order: Any, digit_counts: Any
) -> bool:
    """Sort one run by the leading bits that differ, and mark where they change. Returns whether those were all bits."""
    lowest = values[0]
    highest = values[0]
    descents = 0
    for i in range(1, len(values)):
        lowest = min(lowest, values[i])
        highest = max(highest, values[i])
        descents += values[i] < values[i - 1]

    unsorted_bits = 0  # the low bits that are left for later
    if descents > 0 and len(values) <= _SHORT_RUN:
        _insertion_sort(values, order)
    elif descents > 0:
        # Two digits, the lower first, so that the values end where they began. A digit has no more counts than there
        # are values, or clearing the counts would cost more than the pass.
        bits = _bit_length(_leading_bits(highest, lowest, 0))
        digit_bits = min(_bit_length(len(values)) - 1, MOST_DIGIT_BITS, (bits + 1) // 2)
        unsorted_bits = max(bits - 2 * digit_bits, 0)
        counts = digit_counts[: 1 << digit_bits]
        _radix_pass(values, order, spare_values, spare_order, lowest, unsorted_bits, counts)
        _radix_pass(spare_values, spare_order, values, order, lowest, unsorted_bits + digit_bits, counts)

    for i in range(1, len(values)):
        before = _leading_bits(values[i - 1], lowest, unsorted_bits)
        starts_run[i] = _leading_bits(values[i], lowest, unsorted_bits) != before
    return unsorted_bits == 0


@helper
def _radix_pass(values: Any, order: Any, to_values: Any, to_order: Any, lowest: int, shift: int, counts: Any) -> None:
    """A counting sort by the digit of `value - lowest` that begins at bit `shift`, and has `len(counts)` values."""
    mask = np.uint64(len(counts) - 1)
    for digit in range(len(counts)):
        counts[digit] = 0
    for value in values:
        counts[_leading_bits(value, lowest, shift) & mask] += 1

    # From here on, a count is the index at which the next value with that digit goes.
    start = 0
    for digit in range(len(counts)):
        count = counts[digit]
        counts[digit] = start
        start += count
    for i in range(len(values)):
        value = values[i]
        index = order[i]
        digit = _leading_bits(value, lowest, shift) & mask
        target = np.uint64(counts[digit])  # unsigned, so that Numba adds no test for a negative index
        to_values[target] = value
        to_order[target] = index
        counts[digit] = target + np.uint64(1)


@helper
def _insertion_sort(values: Any, order: Any) -> None:
    for i in range(1, len(values)):
        value = values[i]
        index = order[i]
        hole = i
        while hole and values[hole - 1] > value:
            values[hole] = values[hole - 1]
            order[hole] = order[hole - 1]
            hole -= 1
        values[hole] = value
        order[hole] = index


@helper
def _leading_bits(value: int, lowest: int, shift: int) -> Any:
    """The bits of `value - lowest` from `shift` up. Unsigned, that difference cannot overflow."""
    return (np.uint64(value) - np.uint64(lowest)) >> np.uint64(shift)


@helper
def _bit_length(value: Any) -> int:
    bits = 0
    while bits < 64 and np.uint64(value) >> np.uint64(bits):
        bits += 1
    return bits
