"""Sorted lists of keys, each a distance's bits with the id of a candidate in place of those of `mask`."""

from typing import Any

import numpy as np

from mpimst.host.compiler.declare import Ints1, Ints2, helper, kernel
from mpimst.host.compiler.vectors import prefetch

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


@helper
def insert(keys: Any, key: int) -> None:
    """`put`, quicker for long lists, where no candidate comes twice."""
    place, one = np.uint64(len(keys) - 1), np.uint64(1)  # unsigned, so that no index is checked for counting back
    if key < keys[place]:
        while place and keys[place - one] > key:
            keys[place] = keys[place - one]
            place -= one
        keys[place] = key


@kernel
def offer(lists: Ints2, places: Ints1, keys: Ints2, mask: int) -> None:
    for i, place in enumerate(places):
        prefetch(lists[places[min(i + 8, len(places) - 1)]])
        for column in range(keys.shape[1]):
            put(lists[place], keys[i, column], mask)
