"""Sorted lists of keys, each a distance's bits with the id of a candidate in place of those of `mask`."""

from typing import Any

import numpy as np

from mpimst.host.compiler.declare import Doubles1, Ints1, Ints2, Singles2, helper, kernel
from mpimst.host.compiler.vectors import WIDTH, at_most, load, lowest_bit, prefetch, spread

NONE = 2**63 - 1  # the key of no candidate


@helper
def key_of(distance: float, candidate: int, mask: int) -> Any:
    return np.float64(distance).view(np.int64) & ~mask | candidate


@helper
def reach_of(keys: Any, mask: int) -> Any:
    """A distance beyond which nothing enters the list."""
    return np.inf if keys[-1] == NONE else np.int64(keys[-1] | mask).view(np.float64)


@helper
def put(keys: Any, key: int, mask: int) -> None:
    """A candidate keeps its least key, so the list does not depend on the order of the offers."""
    last = len(keys) - 1
    if key < keys[last]:  # what follows does not branch on the keys, since no processor could predict that
        for place in range(len(keys)):
            last = place if (keys[place] ^ key) & mask == 0 else last
        for place in range(len(keys)):
            held = keys[place]
            keys[place], key = min(held, key) if place <= last else held, max(held, key)


@kernel
def offer(lists: Ints2, places: Ints1, keys: Ints2, mask: int) -> None:
    for i, place in enumerate(places):
        prefetch(lists[places[min(i + 8, len(places) - 1)]])
        for column in range(keys.shape[1]):
            put(lists[place], keys[i, column], mask)


@kernel
def offer_pairs(lists: Ints2, ids: Ints1, ends: Ints1, distances: Doubles1, mask: int) -> None:
    """Offer the points at each two places of `ends` to each other."""
    for i, distance in enumerate(distances):
        u, v = ends[2 * i], ends[2 * i + 1]
        put(lists[u], key_of(distance, ids[v], mask), mask)
        put(lists[v], key_of(distance, ids[u], mask), mask)


@kernel
def strangers(
    members: Ints1, ends: Ints1, cells: Singles2, first: int, work: Singles2, pairs: Ints1, count: Ints1
) -> int:
    """List the pairs within each group of `members` of which neither has visited the other's home, `cells[:, 0]`.

    Group g ends at `ends[g + 1]`, and has at most WIDTH members. Starts at group `first`, and returns the one at which
    `pairs` was full.
    """
    filled, group, homes, seen = 0, first, work[0], work[1]
    while group + 1 < len(ends) and filled + WIDTH**2 <= len(pairs):
        circle = members[ends[group] : ends[group + 1]]
        for ahead in members[ends[group + 1] : ends[min(group + 2, len(ends) - 1)]]:
            prefetch(cells[ahead])
        for i in range(len(circle)):
            homes[i] = cells[circle[i], 0]
        all_homes = load(homes, 0, np.float32)
        for i in range(len(circle)):
            visited = 0
            for cell in cells[circle[i]]:
                visited |= at_most(abs(all_homes - spread(cell)), spread(np.float32(0)))
            seen[i], others = visited, ~visited & (1 << i) - 1
            while others:
                j = lowest_bit(others)
                others &= others - 1
                pairs[filled], pairs[filled + 1] = circle[i], circle[j]
                filled += 0 if int(seen[j]) >> i & 1 else 2
        group += 1
    count[0] = filled
    return group
