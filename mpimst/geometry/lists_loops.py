"""Neighbour lists: for each point, its best candidates so far, as a sorted int64 array of fixed length.

An entry is a *key*: the bits of a float64 distance, with the candidate's number (as a rule its position) in place of
the low bits of `mask`. Floats that are not negative sort as their bits do. So keys sort by distance, and distances that
agree in all the bits that are kept sort by candidate. Empty entries are NONE, and come last.
"""

from typing import Any

import numpy as np

from mpimst.host.compiler.declare import Int64s1D, Int64s2D, helper, kernel
from mpimst.host.compiler.vectors import WIDTH, load_whole, maximum, minimum, prefetch, spread, store_whole

NONE = 2**63 - 1  # the key of no candidate, which is greater than any other
_PREFETCH_AHEAD = 8  # neighbour lists


@helper
def key_of(distance: float, candidate: int, mask: int) -> Any:
    return (np.float64(distance).view(np.int64) & ~mask) | candidate


@helper
def radius_of(keys: Any, mask: int) -> Any:
    """The distance beyond which nothing can enter the neighbour list. It is infinite until that is full.

    It is the last key's distance, rounded up: a candidate that is farther only in the masked bits may still win.
    """
    if keys[-1] == NONE:
        return np.inf
    return np.int64(keys[-1] | mask).view(np.float64)


@helper
def push(keys: Any, key: int, mask: int) -> None:
    """Enter a key into a neighbour list, if it is less than the last.

    A candidate stands at most once, with the least key that it has come with. So the outcome does not depend on the
    order of the pushes. The loops do not branch on the keys, since no processor could predict that.
    """
    if key < keys[-1]:
        # One entry has to make room: the candidate's own if it has one, and else the last.
        vacated = len(keys) - 1
        for k in range(len(keys)):
            is_same_candidate = (keys[k] ^ key) & mask == 0
            vacated = k if is_same_candidate else vacated
        # Up to there, each entry keeps the lesser of itself and the key that is carried, and passes the greater on.
        carried = key
        for k in range(len(keys)):
            held = keys[k]
            keys[k] = min(held, carried) if k <= vacated else held
            carried = max(held, carried)


@helper
def push_new(padded_keys: Any, key: int) -> None:
    """`push`, a vector at a time, for a long neighbour list that does not hold the candidate yet.

    `padded_keys` is a 0 and then whole vectors of keys. Entry k becomes the median of the key and the old entries
    k - 1 and k. The loop runs from the end, so that it reads each entry before it writes it.
    """
    for k in range(len(padded_keys) - WIDTH, 0, -WIDTH):
        lesser = minimum(spread(key), load_whole(padded_keys, k, np.int64))
        store_whole(padded_keys, k, maximum(lesser, load_whole(padded_keys, k - 1, np.int64)))


@kernel
def push_all(neighbour_lists: Int64s2D, indices: Int64s1D, keys: Int64s2D, mask: int) -> None:
    """Push the keys of row i of `keys` to `neighbour_lists[indices[i]]`."""
    for i, index in enumerate(indices):
        prefetch(neighbour_lists[indices[min(i + _PREFETCH_AHEAD, len(indices) - 1)]])
        for column in range(keys.shape[1]):
            push(neighbour_lists[index], keys[i, column], mask)
