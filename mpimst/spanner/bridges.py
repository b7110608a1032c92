"""Bridge edges: the long edges between clusters, which no neighbour list holds.

The neighbours of a point in a cluster are all in that cluster. A bridge is found by alternating searches between two
nodes of the k-means tree: a point looks for its nearest in the other node, that one looks back, and so on. Between
nodes that are far apart, a few such hops come close to the closest pair. Every hop's edge joins the spanner.

A search is a record:

    point    the position that it starts from
    target   the node in which it looks
    source   the node in which the next hop will look
    depth    of both nodes. The root's children are at depth 1
"""

from collections.abc import Iterator

import numpy as np

from mpimst.arrays import Ints, Records, Selection, order_by, records, run_sizes, run_starts, select
from mpimst.arrays.indices import as_local_indices
from mpimst.geometry.groups import Members, scan
from mpimst.geometry.points import Points
from mpimst.mpc.ghosts import RowsOfJobs, ghost_batches
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import roll
from mpimst.mpc.scatter import Scatter
from mpimst.spanner.beam_search import coarse_depths, descend, nearest_lists, node_packing
from mpimst.spanner.neighbour_lists import KeyPacking, edges_of
from mpimst.spanner.placement import IvfIndex
from mpimst.spanner.probes import jobs_of_lists

_BRIDGED_COARSE_NODES = 2  # at each coarse depth, the nodes in which an IVF list's first point looks
_HOPS = 3


def bridge_edges(machine: Machine, points: Points, ivf: IvfIndex, links: Records) -> Records:
    """This rank's part of the bridges, which with the trees of the IVF lists make a connected graph.

    links: from `link_representatives`.
    Six rounds for each hop, as a rule.
    """
    between_groups = _searches(links["point"], links["target"], links["source"], len(ivf.depths))
    searches = np.concatenate([between_groups, *_along_links(ivf), *_from_each_list(points, ivf)])
    found = []
    for _ in range(_HOPS):
        searches, edges = _hop(machine, points, ivf, searches)
        found.append(edges)
    del searches
    return np.concatenate(found)


def _searches(point: Ints, target: Ints, source: Ints, depth: Ints | int) -> Records:
    return records(point=point, target=target, source=source, depth=depth)


def _along_links(ivf: IvfIndex) -> Iterator[Records]:
    """A search along each edge of the minimum spanning tree of each split's centroids, from one end's first point."""
    for number, depth in enumerate(ivf.depths, start=1):
        source, target = depth.links.T
        first_list = source
        for below in ivf.depths[number:]:
            first_list, _, _ = below.children_of(first_list)
        list_start, _ = ivf.spans.take(first_list).T
        first_point = list_start.clip(max=ivf.assigned.length - 1)  # an empty list may start past the last point
        yield _searches(first_point, target, source, number)


def _from_each_list(points: Points, ivf: IvfIndex) -> Iterator[Records]:
    """The searches from the first point of each IVF list."""
    # One looks in the list before its own. These alone make the graph connected.
    assigned = ivf.assigned.local
    previous = roll(points.machine, assigned)
    firsts = as_local_indices(np.flatnonzero(previous < assigned))
    yield _searches(points.positions_of(firsts), previous[firsts], assigned[firsts], len(ivf.depths))

    # Others look in the next nearest coarse nodes, since the tree may cross between two of those in many places.
    packing = node_packing(points)
    count = 1 + _BRIDGED_COARSE_NODES
    for number in range(1, len(coarse_depths(ivf.depths)) + 1):
        near = packing.ids(nearest_lists(ivf.depths[:number], points.local_rows, firsts, count, count, packing.mask))
        for target in near.T[1:]:
            yield select(_searches(points.positions_of(firsts), target, near[:, 0], number), target >= 0)


def _hop(machine: Machine, points: Points, ivf: IvfIndex, searches: Records) -> tuple[Records, Records]:
    """Run the searches. Returns those that look back from the points found, and the edges to those points."""
    # A search goes to the rank where its IVF list begins.
    start, size = ivf.spans.take(_target_lists(points, ivf, searches)).T
    sent = select(records(search=searches, start=start, size=size), size > 0)
    sent = Scatter(machine, sent, points.owner(sent["start"])).rows
    sent = sent.take(order_by(sent["start"]))
    starts_job = run_starts(sent["start"])
    searches = sent["search"]
    of_lists = RowsOfJobs(searches["point"].copy(), run_sizes(starts_job))
    queries, members = jobs_of_lists(points, of_lists, sent["start"][starts_job], sent["size"][starts_job])

    packing = KeyPacking(points.total)
    found = [np.empty(0, np.int64)]
    for jobs, ghosts, (query_indices, member_indices) in ghost_batches(points, [queries, members], doing="bridging"):
        with ghosts.rows() as store:
            query_side = Members(Selection(store, query_indices), *queries.cut(jobs))
            member_side = Members(Selection(store, member_indices), *members.cut(jobs))
            found.append(scan(query_side, member_side, packing.mask))
    keys = np.concatenate(found)

    edges = edges_of(searches["point"], packing.ids(keys), packing.distances(keys))
    back = _searches(packing.ids(keys), target=searches["source"], source=searches["target"], depth=searches["depth"])
    return back, select(edges, edges["u"] < edges["v"])  # a point may have found itself


def _target_lists(points: Points, ivf: IvfIndex, searches: Records) -> Ints:
    """The IVF list that each search scans: below its target, the one that a greedy descent reaches."""
    nodes = searches["target"].copy()
    if len(ivf.depths) == 1:
        return nodes
    mask = node_packing(points).mask
    unfinished = np.flatnonzero(searches["depth"] < len(ivf.depths))
    rows = points.take(searches["point"][unfinished])
    for parent_depth, depth in enumerate(ivf.depths[1:], start=1):
        moving = np.flatnonzero(searches["depth"][unfinished] <= parent_depth)
        beams = descend([(depth, 1)], rows.__getitem__, moving, nodes[unfinished[moving], None], mask)
        nodes[unfinished[moving]] = beams[:, 0] & mask
    return nodes
