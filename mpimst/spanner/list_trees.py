"""The search within each IVF list: its exact minimum spanning tree, and each member's neighbours in it."""

import numpy as np

from mpimst.arrays import Floats, Records, Selection, ranges, run_starts
from mpimst.geometry.points import Points
from mpimst.geometry.quantized import Members, spanning_trees
from mpimst.mpc.ghosts import RowsOfJobs, ghost_batches
from mpimst.spanner.neighbour_lists import NeighbourLists, edges_of
from mpimst.spanner.placement import IvfIndex

_NO_EDGE = -1.0  # less than any length


def search_within_lists(points: Points, ivf: IvfIndex, inside: NeighbourLists) -> tuple[Records, Floats]:
    """Push the members of each IVF list to each other's `inside`. Six rounds, as a rule.

    Returns the edges of the lists' trees, and by local index each point's longest such edge, or infinity if it has
    none. An IVF list is searched by the rank where it begins, so the only ghost rows are the rest of a rank's last.
    """
    assigned = ivf.assigned.local
    start, size = ivf.spans.take(assigned[run_starts(assigned)]).T
    begins_here = start >= points.start
    members = RowsOfJobs(ranges(start[begins_here], size[begins_here]), size[begins_here])

    longest = np.full(len(points), _NO_EDGE)
    edges = [edges_of(assigned[:0], assigned[:0], np.empty(0))]
    for jobs, ghosts, _ in ghost_batches(
        points, [members], 2 * inside.row_bytes, work=members.sizes**2, doing="searching within lists"
    ):
        positions, sizes = members.cut(jobs)
        with ghosts.rows() as store, inside.with_ghosts(ghosts) as lists:
            ends, lengths = spanning_trees(
                Members(Selection(store, ghosts.places), positions, sizes, lists), inside.packing.mask
            )
        edges.append(edges_of(positions[ends[:, 0]], positions[ends[:, 1]], lengths))

        of_member = np.full(len(positions), _NO_EDGE)
        for end in ends.T:
            np.maximum.at(of_member, end, lengths)
        # A point is a member once, and the ghosts are numbered in the members' order.
        is_held = ghosts.places < len(longest[ghosts.held])
        longest[ghosts.held][ghosts.places[is_held]] = of_member[is_held]
        for indices, their_longest in ghosts.reverse(of_member[~is_held]):
            longest[indices] = their_longest
    return np.concatenate(edges), np.where(longest == _NO_EDGE, np.inf, longest)
