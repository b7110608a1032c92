"""Sorted lists of keys, each a distance's bits with the id of a candidate in place of those of `mask`."""

from typing import Any

import numpy as np

from mpimst.host.compiler.declare import Int64s1D, Int64s2D, helper, kernel
from mpimst.host.compiler.vectors import WIDTH, load_whole, maximum, minimum, prefetch, spread, store_whole

NONE = 2**63 - 1  # the key of no candidate


@helper
def key_of(distance: float, candidate: int, mask: int) -> Any:
    return np.float64(distance).view(np.int64) & ~mask | candidate


@helper
def radius_of(keys: Any, mask: int) -> Any:
    """A distance beyond which nothing enters the list."""
    return np.inf if keys[-1] == NONE else np.int64(keys[-1] | mask).view(np.float64)


@helper
def push(keys: Any, key: int, mask: int) -> None:
    """A candidate keeps its least key, so the list does not depend on the order of the offers."""
    last = len(keys) - 1
    if key < keys[last]:  # what follows does not branch on the keys, since no processor could predict that
        for place in range(len(keys)):
            last = place if (keys[place] ^ key) & mask == 0 else last
        for place in range(len(keys)):
            held = keys[place]
            keys[place], key = min(held, key) if place <= last else held, max(held, key)


@helper
def insert(line: Any, key: int) -> None:
    """`push`, for long lists in which no candidate comes twice. A `line` is 0 and then whole vectors of keys."""
    for at in range(len(line) - WIDTH, 0, -WIDTH):
        lower = minimum(spread(key), load_whole(line, at, np.int64))
        store_whole(line, at, maximum(lower, load_whole(line, at - 1, np.int64)))


@kernel
def push_all(lists: Int64s2D, places: Int64s1D, keys: Int64s2D, mask: int) -> None:
    for i, place in enumerate(places):
        prefetch(lists[places[min(i + 8, len(places) - 1)]])
        for column in range(keys.shape[1]):
            push(lists[place], keys[i, column], mask)
