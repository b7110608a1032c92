"""Passes over a weighted graph. No result depends on the order of the links within a node."""

from typing import NamedTuple

import numpy as np

from mpimst.host.compiler.declare import Bools1D, Float64s1D, Int32s1D, Int64s1D, helper, kernel

HEAVIEST = 2**31 - 1  # a link's weight stops here, which keeps sums the same in any order


class Links(NamedTuple):
    """Local node i has the links from `starts[i]` to `starts[i + 1]`."""

    starts: Int64s1D
    targets: Int32s1D
    weights: Int32s1D


class Groups(NamedTuple):
    """Group i is called `names[i]`, and has the `members` from `starts[i]` to `starts[i + 1]`."""

    names: Int64s1D
    starts: Int64s1D
    members: Int64s1D


@helper
def _bin(key: int, width: int) -> int:
    return int(np.uint32(key) // np.uint32(width))


@kernel
def count_bins(keys: Int32s1D, width: int, counts: Int64s1D) -> None:
    for key in keys:
        counts[_bin(key, width)] += 1


@kernel
def into_bins(keys: Int32s1D, width: int, cursors: Int64s1D, values: Int32s1D, out: Int32s1D) -> None:
    """The values in stable order of key // width. `cursors` has where each bin starts, and is used up."""
    for i in range(len(keys)):
        place = _bin(keys[i], width)
        out[cursors[place]] = values[i]
        cursors[place] += 1


@kernel
def out_of_bins(keys: Int32s1D, width: int, cursors: Int64s1D, values: Int32s1D, out: Int32s1D) -> None:
    """The reverse of `into_bins`."""
    for i in range(len(keys)):
        place = _bin(keys[i], width)
        out[i] = values[cursors[place]]
        cursors[place] += 1


@kernel
def pick(values: Int32s1D, places: Int32s1D, out: Int32s1D) -> None:
    """`take`, without its 64-bit copy of the places."""
    for i in range(len(places)):
        out[i] = values[places[i]]


@kernel
def combine(links: Links, groups: Groups, slots: Int32s1D, out: Links) -> int:
    """Give each group one link to each target of its members but itself, of their summed weight. Returns the count.

    `slots` is a hash table's room: a power of two, at least twice the most targets that a group has.
    """
    count = 0
    for group in range(len(groups.names)):
        members, first, size = groups.members[groups.starts[group] : groups.starts[group + 1]], count, 0
        for node in members:
            size += links.starts[node + 1] - links.starts[node]
        mask = 0
        while mask < 4 * size and mask < len(slots) - 1:
            mask = 2 * mask + 1
        slots[: mask + 1] = -1
        for node in members:
            for link in range(links.starts[node], links.starts[node + 1]):
                target = links.targets[link]
                if target == groups.names[group]:
                    continue
                slot = int(target) * 0x9E3779B1 >> 20 & mask
                while slots[slot] >= 0 and out.targets[first + slots[slot]] != target:
                    slot = slot + 1 & mask
                if slots[slot] < 0:
                    slots[slot], out.targets[count], out.weights[count] = count - first, target, links.weights[link]
                    count += 1
                else:
                    place = first + slots[slot]
                    out.weights[place] = min(int(out.weights[place]) + int(links.weights[link]), HEAVIEST)
        out.starts[group + 1] = count
    return count


@helper
def _priority(a: int, b: int) -> int:
    """Breaks ties between links: the same from both ends, and different for two links of one node."""
    return (int(a) * 0x9E3779B1 ^ int(b) * 0x9E3779B1) & 0xFFFFFFFF


@kernel
def find_nearest(
    links: Links, first: int, volumes: Int32s1D, far_volumes: Int32s1D, leak: float, nearest: Int64s1D, gaps: Float64s1D
) -> None:
    """Each node's link of least gap: the product of its ends' volumes over its weight. A node with none is left.

    first: the id of local node 0.
    far_volumes: of each link's target, or 0 if the link is not to be taken.
    leak: the part of the smaller volume that is added to each weight.
    """
    for node in range(len(volumes)):
        least = np.inf
        best = -1
        for link in range(links.starts[node], links.starts[node + 1]):
            if far_volumes[link] == 0:
                continue
            target = links.targets[link]
            weight = links.weights[link] + leak * min(volumes[node], far_volumes[link])
            gap = int(volumes[node]) * int(far_volumes[link]) / weight
            if gap < least or (gap == least and _priority(first + node, target) < _priority(first + node, best)):
                least = gap
                best = target
        if best >= 0:
            nearest[node] = best
            gaps[node] = least


@kernel
def vote(
    links: Links,
    free: Bools1D,
    volumes: Int64s1D,
    totals: Int64s1D,
    resolution: float,
    tally: Int64s1D,
    labels: Int32s1D,
) -> None:
    """Move each free node to the cluster that gains the most modularity. Here the targets are the far ends' labels.

    `totals` has each cluster's volume, and `tally` a zero for each.
    """
    for node in range(len(labels)):
        if not free[node]:
            continue
        own, others = labels[node], links.targets[links.starts[node] : links.starts[node + 1]]
        for i in range(len(others)):
            tally[others[i]] += links.weights[links.starts[node] + i]
        price = resolution * volumes[node]
        best, most = own, tally[own] - int(price * (totals[own] - volumes[node]))
        tally[own] = 0
        for label in others:
            if tally[label]:
                gain, tally[label] = tally[label] - int(price * totals[label]), 0
                if gain > most or (gain == most and best != own and label < best):
                    best, most = label, gain
        labels[node] = best


@kernel
def weigh_links(links: Links, labels: Int32s1D, inside: Int64s1D, whole: Int64s1D) -> None:
    """Add up the weight of each node's links: of all, and of those whose target is its label."""
    for node in range(len(labels)):
        for link in range(links.starts[node], links.starts[node + 1]):
            whole[node] += links.weights[link]
            inside[node] += links.weights[link] if links.targets[link] == labels[node] else 0
