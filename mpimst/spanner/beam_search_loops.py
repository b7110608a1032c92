"""The bookkeeping of the beam search. In `keys`, row i holds query i's packed (distance, node), padded with NONE."""

from mpimst.arrays.keys_loops import slot_of
from mpimst.geometry.lists_loops import NONE
from mpimst.host.compiler.declare import Int32s1D, Int32s2D, Int64s1D, Int64s2D, kernel


@kernel
def count_queries(
    keys: Int64s2D, mask: int, slots: Int32s1D, nodes: Int64s1D, sizes: Int64s2D, node_indices: Int32s2D
) -> int:
    """Find the distinct nodes that `keys` name, and return how many there are.

    slots: a hash table into `nodes`, all -1 at first.
    nodes: receives the distinct nodes.
    sizes: (len(nodes), tiers), receives how many keys of each tier name each node.
    node_indices: shaped like `keys`, receives each key's index in `nodes`, or -1.
    """
    count = 0
    last_tier = sizes.shape[1] - 1
    for query in range(len(keys)):
        for column in range(keys.shape[1]):
            node_indices[query, column] = -1
            if keys[query, column] == NONE:
                continue
            node = keys[query, column] & mask
            slot = slot_of(node, nodes, slots)
            if slots[slot] < 0:
                slots[slot] = count
                nodes[count] = node
                sizes[count] = 0
                count += 1
            node_indices[query, column] = slots[slot]
            sizes[slots[slot], min(column, last_tier)] += 1
    return count


@kernel
def group_queries(node_indices: Int32s2D, starts: Int64s2D, queries: Int64s1D) -> None:
    """A counting sort: write the queries of each node and tier to `queries`, from `starts[node, tier]` on.

    A node whose start is negative is left out. `starts` is used up.
    """
    last_tier = starts.shape[1] - 1
    for query in range(len(node_indices)):
        for column, node in enumerate(node_indices[query]):
            tier = min(column, last_tier)
            if node >= 0 and starts[node, tier] >= 0:
                queries[starts[node, tier]] = query
                starts[node, tier] += 1


@kernel
def carry_unsplit(keys: Int64s2D, node_indices: Int32s2D, only_child: Int64s1D, mask: int, out: Int64s2D) -> None:
    """Start each row of `out` with the nodes that were not split: the same distance, under the child's number.

    only_child: by node index, the number of its one child, or -1 if it was split.
    """
    for query in range(len(keys)):
        filled = 0
        for column in range(keys.shape[1]):
            node = node_indices[query, column]
            if node >= 0 and only_child[node] >= 0 and filled < out.shape[1]:
                out[query, filled] = (keys[query, column] & ~mask) | only_child[node]
                filled += 1
