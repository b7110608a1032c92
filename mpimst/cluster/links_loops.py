"""Passes over a weighted graph. No result depends on the order of the links within a node."""

from typing import Any, NamedTuple

import numpy as np

from mpimst.host.compiler.declare import Float64s1D, Int32s1D, Int32s2D, Int64s1D, helper, kernel

HEAVIEST = 2**31 - 1  # a link's weight stops here, which keeps sums the same in any order
_GOLDEN = 0x9E3779B1  # a prime near 2^32 over the golden ratio: Knuth's multiplier for hashing
_EMPTY = -1  # a slot of a hash table


class Links(NamedTuple):
    """A rank's links, as compressed sparse rows: local node i has those from `starts[i]` to `starts[i + 1]`."""

    starts: Int64s1D  # (local nodes + 1,)
    targets: Int32s1D  # (links,) the node at the far end, by its number among all nodes
    weights: Int32s1D  # (links,)


class NodeGroups(NamedTuple):
    """Group i is called `names[i]`, and has the `members` from `starts[i]` to `starts[i + 1]`."""

    names: Int64s1D  # (groups,) the node that each is to become
    starts: Int64s1D  # (groups + 1,)
    members: Int64s1D  # local nodes, group after group


class Nesting(NamedTuple):
    """Clusters in one layer or in several. Those of all layers are numbered together, the finest layer's first."""

    ancestors: Int32s2D  # (finest clusters, layers): the cluster itself, and then those that hold it
    resolutions: Float64s1D  # (layers,) of the modularity, over the graph's volume


@kernel
def count_bins(bins: Int32s1D, counts: Int64s1D) -> None:
    """`bincount`, without its 64-bit copy."""
    for which in bins:
        counts[which] += 1


@kernel
def into_bins(bins: Int32s1D, cursors: Int64s1D, rows: Int32s2D, out: Int32s2D) -> None:
    """The rows in stable order of their bins. `cursors` has where each bin starts, and is used up."""
    for i in range(len(bins)):
        place = cursors[bins[i]]
        cursors[bins[i]] = place + 1
        for column in range(rows.shape[1]):
            out[place, column] = rows[i, column]


@kernel
def reorder(links: Links, order: Int64s1D, out: Links) -> None:
    """Give node i of `out` the links of node `order[i]`."""
    count = 0
    for i in range(len(order)):
        for link in range(links.starts[order[i]], links.starts[order[i] + 1]):
            out.targets[count] = links.targets[link]
            out.weights[count] = links.weights[link]
            count += 1
        out.starts[i + 1] = count


@kernel
def pick(values: Int32s1D, indices: Int32s1D, out: Int32s1D) -> None:
    """`take`, without its 64-bit copy of the indices."""
    for i in range(len(indices)):
        out[i] = values[indices[i]]


@kernel
def combine(links: Links, groups: NodeGroups, slots: Int32s1D, out: Links) -> int:
    """Give each group one link to each target of its members but itself, of their summed weight. Returns the count.

    slots: room for a hash table with linear probing, whose length is a power of two and at least twice the most targets
        that a group has. A slot holds a link's number among those of its group in `out`.
    """
    count = 0
    for group in range(len(groups.names)):
        members = groups.members[groups.starts[group] : groups.starts[group + 1]]
        first = count

        # A group clears and uses only as much of the table as it needs: four slots for each of its links.
        size = 0
        for node in members:
            size += links.starts[node + 1] - links.starts[node]
        mask = 0
        while mask < 4 * size and mask < len(slots) - 1:
            mask = 2 * mask + 1
        slots[: mask + 1] = _EMPTY

        for node in members:
            for link in range(links.starts[node], links.starts[node + 1]):
                target = links.targets[link]
                if target == groups.names[group]:
                    continue
                slot = ((int(target) * _GOLDEN) >> 20) & mask
                while slots[slot] >= 0 and out.targets[first + slots[slot]] != target:
                    slot = (slot + 1) & mask
                if slots[slot] < 0:
                    slots[slot] = count - first
                    out.targets[count] = target
                    out.weights[count] = links.weights[link]
                    count += 1
                else:
                    known = first + slots[slot]
                    out.weights[known] = min(int(out.weights[known]) + int(links.weights[link]), HEAVIEST)
        out.starts[group + 1] = count
    return count


@helper
def _priority(a: int, b: int) -> int:
    """Breaks ties between links: the same from both ends, and different for two links of one node."""
    return ((int(a) * _GOLDEN) ^ (int(b) * _GOLDEN)) & 0xFFFFFFFF


@kernel
def find_nearest(
    links: Links, first: int, volumes: Int32s1D, far_volumes: Int32s1D, leak: float, nearest: Int64s1D, gaps: Float64s1D
) -> None:
    """Each node's link of least gap: the product of its ends' volumes over its weight. A node with none is left.

    first: the number of local node 0.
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
    volumes: Int64s1D,
    nesting: Nesting,
    totals: Int64s1D,
    tally: Int64s1D,
    labels: Int32s1D,
) -> None:
    """Move each node to the finest cluster that gains the most modularity, summed over the layers.

    Here the targets are the far ends' labels, and they are used up. `totals` has the volume of each cluster of any
    layer, and `tally` a zero for each.
    """
    for node in range(len(labels)):
        others = links.targets[links.starts[node] : links.starts[node + 1]]
        distinct = 0
        for i in range(len(others)):
            label = others[i]
            others[distinct] = label
            distinct += tally[label] == 0
            tally[label] += links.weights[links.starts[node] + i]
        candidates = others[:distinct]
        for label in candidates:
            for ancestor in nesting.ancestors[label, 1:]:
                tally[ancestor] += tally[label]

        own = labels[node]
        best = own
        most = _gain(nesting, totals, tally, volumes[node], own, own)
        for label in candidates:
            gain = _gain(nesting, totals, tally, volumes[node], own, label)
            # In a tie the node stays, or else takes the lowest label.
            if gain > most or (gain == most and best != own and label < best):
                best = label
                most = gain
        labels[node] = best
        for label in candidates:
            for ancestor in nesting.ancestors[label]:
                tally[ancestor] = 0


@helper
def _gain(nesting: Any, totals: Any, tally: Any, volume: int, own: int, label: int) -> int:
    """A node's weight of links into a cluster, less what chance would give a cluster of that volume."""
    gain = 0
    for layer in range(len(nesting.resolutions)):
        cluster = nesting.ancestors[label, layer]
        of_others = totals[cluster] - (volume if cluster == nesting.ancestors[own, layer] else 0)
        gain += tally[cluster] - int(nesting.resolutions[layer] * volume * of_others)
    return gain


@kernel
def weigh_links(links: Links, labels: Int32s1D, inside: Int64s1D) -> None:
    """Add up the weight of each node's links whose target is its label."""
    for node in range(len(labels)):
        for link in range(links.starts[node], links.starts[node + 1]):
            if links.targets[link] == labels[node]:
                inside[node] += links.weights[link]
