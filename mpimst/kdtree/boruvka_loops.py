"""The bookkeeping of a step of Borůvka's. Each point has a label, and the key of its nearest with another, or NONE."""

import numpy as np

from mpimst.geometry.lists_loops import NONE
from mpimst.host.compiler.declare import Doubles1, Ints1, Ints2, kernel


@kernel
def renew(keys: Ints1, labels: Ints1, by_place: Ints1, start: int, mask: int, reaches: Doubles1) -> None:
    """Strike the keys of points that have come to share the label, and lower each label's reach to its others.

    `by_place` has the labels in the order of the ids, which begin at `start`.
    """
    for i, label in enumerate(labels):
        if keys[i] != NONE and by_place[(keys[i] & mask) - start] == label:
            keys[i] = NONE
        if keys[i] != NONE:
            reaches[label] = min(reaches[label], np.int64(keys[i] | mask).view(np.float64))


@kernel
def choose(keys: Ints1, labels: Ints1, ids: Ints1, mask: int, best: Ints2) -> None:
    """Each label's least edge: its length with its lower end as a key, and then its higher end."""
    for i, label in enumerate(labels):
        key, higher = keys[i] & ~mask | min(ids[i], keys[i] & mask), max(ids[i], keys[i] & mask)
        if keys[i] != NONE and (key < best[0, label] or (key == best[0, label] and higher < best[1, label])):
            best[0, label], best[1, label] = key, higher
