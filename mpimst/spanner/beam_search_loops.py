"""Bookkeeping on rows of keys, each of which names a node of the tree of pivots."""

import numpy as np

from mpimst.arrays.keys_loops import slot_of
from mpimst.geometry.lists_loops import NONE
from mpimst.host.compiler.declare import Float64s1D, Int32s1D, Int32s2D, Int64s1D, Int64s2D, kernel


@kernel
def tally(keys: Int64s2D, mask: int, slots: Int32s1D, nodes: Int64s1D, sizes: Int64s2D, places: Int32s2D) -> int:
    """List and count the distinct `nodes`, with how often a tier names each. Give each key its place there, or -1."""
    count = 0
    for i in range(len(keys)):
        for j in range(keys.shape[1]):
            places[i, j] = -1
            if keys[i, j] != NONE:
                slot = slot_of(keys[i, j] & mask, nodes, slots)
                if slots[slot] < 0:
                    slots[slot], nodes[count], sizes[count] = count, keys[i, j] & mask, 0
                    count += 1
                places[i, j] = slots[slot]
                sizes[slots[slot], min(j, sizes.shape[1] - 1)] += 1
    return count


@kernel
def list_members(places: Int32s2D, starts: Int64s2D, members: Int64s1D) -> None:
    """The rows that name each node, from its start on; but none where that is negative."""
    for i in range(len(places)):
        for j, place in enumerate(places[i]):
            tier = min(j, starts.shape[1] - 1)
            if place >= 0 and starts[place, tier] >= 0:
                members[starts[place, tier]] = i
                starts[place, tier] += 1


@kernel
def inherit(keys: Int64s2D, places: Int32s2D, heirs: Int64s1D, mask: int, out: Int64s2D) -> None:
    """Start each row of `out` with the keys of the nodes that have one child, their heir, under that one's id."""
    for i in range(len(keys)):
        filled = 0
        for j in range(keys.shape[1]):
            if places[i, j] >= 0 and heirs[places[i, j]] >= 0 and filled < out.shape[1]:
                out[i, filled] = keys[i, j] & ~mask | heirs[places[i, j]]
                filled += 1


@kernel
def prune(keys: Int64s2D, homes: Int64s1D, reach: Float64s1D, fractions: Float64s1D, mask: int) -> None:
    """Strike each point's home, and each j-th cell whose (d'^2 - d^2) / d' is past `fractions[j]` of its reach."""
    for i in range(len(keys)):
        least = np.int64(keys[i, 0] & ~mask).view(np.float64)
        for j in range(keys.shape[1]):
            if keys[i, j] != NONE:
                distance = np.int64(keys[i, j] & ~mask).view(np.float64)
                remote = distance > least and (distance - least) * (1 + least / distance) > fractions[j] * reach[i]
                if remote or keys[i, j] & mask == homes[i]:
                    keys[i, j] = NONE
