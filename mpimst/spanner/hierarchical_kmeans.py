"""Hierarchical k-means: grow the tree of centroids a depth at a time, until no IVF list exceeds MAX_LIST_SIZE.

At each depth, every node that is too large is split by k-means on a sample of its points, and every point then moves
down to its nearest child.

k-means need not make progress, so a split that leaves over three quarters of a node in one child is *stalled*. After
one stalled split the seeds are used as they are, since means drift towards outliers. After two in a row the points are
assigned at random, since no centroids can split points that are all equally far apart. So the tree's depth is
logarithmic on any input.

Rounds: a constant number for each depth and batch. Memory: a few numbers for each local point, and one node's sample.
"""

import itertools
from typing import NamedTuple

import numpy as np

from mpimst.arrays import (
    Array,
    Bools,
    Ints,
    Records,
    Selection,
    bounds,
    order_by,
    pieces,
    records,
    run_sizes,
    run_starts,
    select,
)
from mpimst.arrays.hashing import Rng
from mpimst.arrays.indices import Positions, as_local_indices
from mpimst.geometry.groups import Members
from mpimst.geometry.points import Points
from mpimst.geometry.quantized import spanning_trees
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.ghosts import RowsOfJobs, ghost_batches
from mpimst.mpc.machine import Machine
from mpimst.mpc.scatter import Scatter
from mpimst.mpc.shares import own_range
from mpimst.mpc.table import reduce_by_key
from mpimst.spanner.beam_search import KMeansDepth, descend, node_packing
from mpimst.spanner.kmeans import LLOYD_STEPS, MAX_FAN_OUT, SAMPLE_PER_CENTROID, count_children, count_depths, k_means
from mpimst.spanner.tuning import LIST_SIZE, MAX_LIST_SIZE

_ASSIGNMENT_BEAM = 2  # coarse nodes among whose children a point looks for its IVF list
_STALLED_SHARE = 0.75


class ListAssignment(NamedTuple):
    depths: list[KMeansDepth]  # empty if there is one IVF list, or if a k-d tree made the lists
    assigned: Ints  # the IVF list of each point that was given. Near lists have near numbers
    list_count: int


def hierarchical_kmeans(machine: Machine, points: Points, distinct: Positions, rng: Rng) -> ListAssignment:
    """Assign the local points `distinct` to IVF lists. Until they are placed, positions are input rows."""
    depths: list[KMeansDepth] = []
    mask = node_packing(points).mask
    total = int(machine.each(len(distinct)).sum())
    planned = count_depths(total, points.d)  # if all splits were even

    # For each point: its beam, the size of its node, and how many splits in a row have stalled above it.
    beams = np.zeros((len(distinct), 1), np.int64)
    node_size = np.full(len(distinct), total)
    stalls = np.zeros(len(distinct), np.int8)
    for depth in itertools.count():
        node = beams[:, 0] & mask
        if depth > 0:
            parent_size = node_size
            node_size = reduce_by_key(machine, node, np.ones(len(distinct), np.int64), np.add)
            # Within the planned depths a point may cross to another node's child, so sizes there tell little.
            has_one_parent = depth == 1 or depth > planned
            stalls = np.where((node_size > _STALLED_SHARE * parent_size) & has_one_parent, stalls + 1, 0)
        if not machine.any((node_size > MAX_LIST_SIZE).any()):
            break

        sample = _sample(points, distinct, node, node_size, stalls, planned - depth, rng.derive("sample", depth))
        if depth == 0:
            depths.append(_split_root(points, sample, total))
        else:
            depths.append(_split_nodes(machine, points, sample, depths[-1].node_count))
        width = _ASSIGNMENT_BEAM if depth + 1 < planned else 1
        beams = _step_down(points, distinct, depths[-1], beams, width, node_size > MAX_LIST_SIZE)

        if depth >= 2:  # no point can have two stalls sooner
            stuck = np.flatnonzero(stalls >= 2)
            first_child, child_count, _ = depths[-1].children_of(node[stuck])
            random = rng.derive("deal", depth)
            beams[stuck, 0] = first_child + (random.uniform(distinct[stuck]) * child_count).astype(np.int64)
    return ListAssignment(depths, node, depths[-1].node_count if depths else 1)


def _step_down(
    points: Points, distinct: Positions, depth: KMeansDepth, beams: Ints, width: int, is_split: Bools
) -> Ints:
    """Each point's beam at the new `depth`, given whether its nearest node was split."""
    mask = node_packing(points).mask
    queries = points.local_indices_of(distinct)
    if width > 1 or beams.shape[1] > 1:
        return descend([(depth, width)], points.local_rows, queries, beams, mask)
    # A node that was not split has one child. Deep down those are nearly all, and their rows need not be read.
    found = np.empty_like(beams)
    found[~is_split, 0], _, _ = depth.children_of(beams[~is_split, 0] & mask)
    found[is_split] = descend([(depth, 1)], points.local_rows, queries[is_split], beams[is_split], mask)
    return found


def _sample(
    points: Points, distinct: Positions, node: Ints, node_size: Ints, stalls: Array, depths_left: int, rng: Rng
) -> Records:
    """From each node that is too large, about SAMPLE_PER_CENTROID points for each child that it will have.

    A record has the `point`, its `node`, its random `priority`, and that node's `children` and Lloyd `steps`.
    """
    chosen = np.flatnonzero(node_size > MAX_LIST_SIZE)
    priority = rng.uniform(distinct[chosen]) * node_size[chosen]  # about one of a node's points falls in each unit

    # A loose bound on the children rules most points out, before `count_children` takes a power for each.
    early = np.flatnonzero(
        priority < SAMPLE_PER_CENTROID * np.minimum(node_size[chosen] // (LIST_SIZE // 2), MAX_FAN_OUT)
    )
    chosen = chosen[early]
    priority = priority[early]

    children = count_children(node_size[chosen], points.d, depths_left)
    steps = np.where(stalls[chosen] > 0, 0, LLOYD_STEPS)
    sample = records(node=node[chosen], point=distinct[chosen], priority=priority, children=children, steps=steps)
    return select(sample, priority < SAMPLE_PER_CENTROID * children)


def _split_root(points: Points, sample: Records, size: int) -> KMeansDepth:
    """The first depth. All ranks run its k-means together, and each keeps all its centroids."""
    machine = points.machine
    rows = points.selection(points.local_indices_of(sample["point"]))
    count = int(count_children(np.array(size), points.d, count_depths(size, points.d)))
    centroids = k_means(machine, rows, sample["priority"], count, LLOYD_STEPS)
    links, _ = spanning_trees(Members.of(centroids))
    own_links = links[slice(*own_range(machine, len(links)))]
    alone = machine.alone()
    children = Distributed(alone, np.array([[0, len(centroids), 0]]))
    return KMeansDepth(children, Distributed(alone, centroids), own_links, len(centroids))


def _split_nodes(machine: Machine, points: Points, sample: Records, parent_count: int) -> KMeansDepth:
    """The depth below one of `parent_count` nodes. Each large node's sample goes to one rank, which splits it."""
    sample = Scatter(machine, sample, sample["node"] % machine.ranks).rows  # a hash would spread so few unevenly
    sample = sample.take(order_by(sample["node"]))
    sample_sizes = run_sizes(run_starts(sample["node"]))
    split_nodes = sample["node"][bounds(sample_sizes)[:-1]]

    found = []  # the centroids of each split node
    samples = pieces(sample, sample_sizes)  # one iterator, which the batches use up in turn
    rows_of_jobs = RowsOfJobs(sample["point"], sample_sizes)
    for jobs, ghosts, _ in ghost_batches(points, [rows_of_jobs], work=sample_sizes**2, doing="splitting nodes"):
        with ghosts.rows() as store:
            for local_indices in pieces(ghosts.places, sample_sizes[jobs]):
                own = next(samples)
                rows = Selection(store, as_local_indices(local_indices))
                count, steps = own[["children", "steps"]][0].item()
                found.append(k_means(machine.alone(), rows, own["priority"], count, steps))
    child_counts = np.array([len(some) for some in found], np.int64)
    no_rows = np.empty((0, points.d), points.working_type)  # for a rank that split nothing
    centroids = Distributed(machine, np.concatenate([no_rows, *found]))

    children, first_child, node_count = _number_children(
        machine, parent_count, split_nodes, child_counts, centroids.start
    )
    links, _ = spanning_trees(Members(Selection.of(centroids.local), centroids.ids(), child_counts))
    links += np.repeat(first_child - bounds(child_counts)[:-1], child_counts - 1)[:, None]  # from rows to nodes
    return KMeansDepth(children.replicated(), centroids.replicated(), links, node_count)


def _number_children(
    machine: Machine, parent_count: int, split_nodes: Ints, child_counts: Ints, first_centroid: int
) -> tuple[Distributed, Ints, int]:
    """Number the nodes of a new depth, in the order of their parents. Four rounds.

    Returns the depth's `children`, the first child of each of this rank's `split_nodes`, and the number of nodes.
    """
    start, stop = own_range(machine, parent_count)
    children = Distributed(machine, np.ones((stop - start, 3), np.int64))  # a node that was not split has one child
    first_child, child_count, centroid_row = children.local.T  # views

    splits = records(node=split_nodes, count=child_counts, centroid_row=first_centroid + bounds(child_counts)[:-1])
    scatter = Scatter(machine, splits, children.owner(split_nodes))
    parents = scatter.rows["node"] - children.start
    child_count[parents] = scatter.rows["count"]
    centroid_row[parents] = scatter.rows["centroid_row"]

    ends = bounds(child_count)
    totals = machine.each(ends[-1])
    first_child[:] = totals[: machine.rank].sum() + ends[:-1]
    return children, scatter.reverse(first_child[parents]), int(totals.sum())
