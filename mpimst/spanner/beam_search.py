"""The tree of hierarchical k-means, and the beam search that finds a query's nearest IVF lists in it.

The tree is a list of depths, from the root's children down. The nodes of the last depth are the IVF lists. A query's
*beam* is its nearest nodes at one depth, as packed (distance, node), nearest first. The next beam is the nearest among
their children. The queries stay on their rank, and the centroids that they need are fetched.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from mpimst.arrays import Array, Ints, Resident, Selection, bounds, chunks, pieces, ranges, row_bytes
from mpimst.arrays.indices import as_local_indices
from mpimst.geometry.groups import Members
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.points import Points
from mpimst.geometry.sifted import rank
from mpimst.mpc.batches import batches
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.ghosts import RowsOfJobs, ghost_batches
from mpimst.spanner import beam_search_loops as loops
from mpimst.spanner.kmeans import MAX_FAN_OUT
from mpimst.spanner.neighbour_lists import KeyPacking

_CHUNK = 2**13  # queries at once, so that their beams stay in the cache
_BYTES_FOR_A_NODE = 32  # of a beam: its key at two depths, and its entries in `QueriesByNode`

ReadRows: TypeAlias = Callable[[Ints], Array]  # from some of the queries to their rows, such as `Points.local_rows`


class KMeansDepth(NamedTuple):
    """All the nodes at one depth, numbered so that siblings are adjacent, and near nodes mostly are.

    A node that was not split has one child, which has no centroid of its own.
    """

    children: Distributed  # (nodes of the depth above, 3): see `children_of`
    centroids: Distributed  # (children of split nodes, d), with siblings in adjacent rows
    links: Ints  # (this rank's links, 2) siblings: a minimum spanning tree over the centroids of each split
    node_count: int
    portions: Sequence[slice] = (slice(0, MAX_FAN_OUT),)  # of a node's children, of which a job ranks one

    def children_of(self, parents: Ints) -> tuple[Ints, Ints, Ints]:
        """Each one's first child, its number of children, and the first child's row in `centroids`. Two rounds."""
        first_child, child_count, first_centroid = self.children.take(parents).T
        return first_child, child_count, first_centroid


class QueriesByNode:
    """The inverse of "each query's nodes": the distinct `nodes` that rows of `keys` name, and the rows that name each.

    A node's queries can be kept in several `tiers`. Tier t has those that name it in column t, and the last tier has
    all the remaining columns.
    """

    def __init__(self, keys: Ints, mask: int, node_count: int, tiers: int = 1) -> None:
        most = min(keys.size, node_count)
        slots = np.full(2 << most.bit_length(), -1, np.int32)
        self.node_indices = np.empty(keys.shape, np.int32)  # each key's index in `nodes`, or -1
        nodes = np.empty(most, np.int64)
        sizes = np.empty((most, tiers), np.int64)
        count = loops.count_queries(keys, mask, slots, nodes, sizes, self.node_indices)
        self.nodes = nodes[:count]
        self._sizes = sizes[:count]

    def queries_of(self, chosen: Ints) -> list[RowsOfJobs]:
        """For each tier, the rows of `keys` that name each of `nodes[chosen]`."""
        sizes = self._sizes[chosen].T  # (tiers, len(chosen))
        ends = bounds(sizes.ravel())
        starts = np.full(self._sizes.shape, -1)
        starts[chosen] = ends[:-1].reshape(sizes.shape).T
        queries = np.empty(ends[-1], np.int64)
        loops.group_queries(self.node_indices, starts, queries)
        return list(map(RowsOfJobs, pieces(queries, sizes.sum(axis=1)), sizes))


def node_packing(points: Points) -> KeyPacking:
    """Keys for the nodes of one depth, of which there are fewer than 4n.

    A split makes at most one child for every few of its points, and at least every third split divides its node.
    """
    return KeyPacking(4 * points.total)


def coarse_depths(depths: Sequence[KMeansDepth]) -> list[KMeansDepth]:
    """The first depths, whose nodes are mostly split again: they have under half as many as there are IVF lists."""
    return [depth for depth in depths if 2 * depth.node_count < depths[-1].node_count]


def nearest_lists(
    depths: Sequence[KMeansDepth], rows_of: ReadRows, queries: Ints, count: int, beam_width: int, mask: int
) -> Ints:
    """For each of the `queries`, the keys of about its `count` nearest nodes of the last depth, nearest first.

    The beam is `beam_width` wide at the coarse depths. The result is narrower than `count` if there are fewer nodes.
    """
    coarse = len(coarse_depths(depths))
    steps = []
    for number, depth in enumerate(depths):
        width = beam_width if number < coarse else count
        steps.append((depth, min(width, depth.node_count)))
    at_root = np.zeros((len(queries), 1), np.int64)
    return descend(steps, rows_of, queries, at_root, mask)


def descend(steps: Sequence[tuple[KMeansDepth, int]], rows_of: ReadRows, queries: Ints, beams: Ints, mask: int) -> Ints:
    """The `beams` of the `queries` after the `steps`, each of which is the next depth and the beam's width there.

    No round for a depth that is replicated, and else six for each batch.
    """
    depths, widths = zip(*steps, strict=True)
    found = np.empty((len(beams), widths[-1]), np.int64)
    query_bytes = row_bytes(rows_of(queries[:0])) + _BYTES_FOR_A_NODE * max(beams.shape[1], *widths)
    for batch in _query_batches(depths, len(beams), query_bytes):
        query_rows = Resident.of(rows_of(queries[batch]))
        keys = beams[batch]
        for depth, width in steps:
            keys = _nearest_children(depth, query_rows, keys, width, mask)
        found[batch] = keys
    return found


def _nearest_children(depth: KMeansDepth, query_rows: Resident, beams: Ints, width: int, mask: int) -> Ints:
    """One step down: each query's `width` nearest among the children of the nodes in its beam."""
    found = np.full((len(beams), width), NONE)
    # The children of a query's nearest node are ranked first, in a tier of their own, so that few others displace them.
    by_node = QueriesByNode(beams, mask, depth.children.length, tiers=2 if width > 1 else 1)
    first_child, child_count, first_centroid = depth.children_of(by_node.nodes)
    loops.carry_unsplit(beams, by_node.node_indices, np.where(child_count == 1, first_child, -1), mask, found)

    for portion in depth.portions:
        # A job ranks a portion of one split node's children, for all of its queries.
        split = np.flatnonzero(child_count > max(portion.start, 1))
        counts = np.minimum(child_count[split], portion.stop) - portion.start
        children = RowsOfJobs(ranges(first_child[split] + portion.start, counts), counts)
        centroids = RowsOfJobs(ranges(first_centroid[split] + portion.start, counts), counts)
        _rank_children(depth, children, centroids, by_node.queries_of(split), query_rows, found, mask)
    return found


def _rank_children(
    depth: KMeansDepth,
    children: RowsOfJobs,
    centroids: RowsOfJobs,
    tiers: list[RowsOfJobs],
    query_rows: Resident,
    found: Ints,
    mask: int,
) -> None:
    """Push each job's `children`, whose rows are its `centroids`, to the lists in `found` of its queries."""
    for jobs, ghosts, _ in ghost_batches(depth.centroids, [centroids]):
        with ghosts.rows() as store:
            targets = Members(Selection(store, ghosts.places), *children.cut(jobs))
            for tier in tiers:
                queries, sizes = tier.cut(jobs)
                rows = Selection(query_rows, as_local_indices(queries))
                rank(Members(rows, queries, sizes, Resident.of(found)), targets, mask)


def _query_batches(depths: Sequence[KMeansDepth], query_count: int, query_bytes: int) -> Iterator[slice]:
    """The ranks need only agree on their batches if some table is not replicated, and so has a machine of many."""
    machines = [table.machine for depth in depths for table in (depth.children, depth.centroids)]
    machine = max(machines, key=lambda machine: machine.ranks)
    if machine.ranks == 1:
        return chunks(query_count, min(machine.budget.batch_bytes // query_bytes, _CHUNK))
    return batches(machine, query_count, query_bytes, "ranking centroids")
