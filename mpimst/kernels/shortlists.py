"""Sorted lists of keys, each a distance's bits with the id of a candidate in place of those of `mask`."""

from typing import Any

import numpy as np

from mpimst.kernels.declare import Doubles1, Ints1, Ints2, Smalls2, helper, kernel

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
def strangers(members: Ints1, ends: Ints1, cells: Smalls2, first: int, pairs: Ints1, count: Ints1) -> int:
    """List the pairs within each group of `members` of which neither has visited the other's home, `cells[:, 0]`.

    Group g ends at `ends[g + 1]`. Starts at group `first`, and returns the one at which `pairs` was full.
    """
    filled = 0
    group = first
    while group + 1 < len(ends) and filled + (ends[group + 1] - ends[group]) ** 2 <= len(pairs):
        for i in range(ends[group], ends[group + 1]):
            u = members[i]
            for j in range(ends[group], i):
                v = members[j]
                met = False
                for column in range(cells.shape[1]):
                    met |= (cells[u, column] == cells[v, 0]) | (cells[v, column] == cells[u, 0])
                pairs[filled], pairs[filled + 1] = u, v
                filled += 0 if met else 2
        group += 1
    count[0] = filled
    return group
