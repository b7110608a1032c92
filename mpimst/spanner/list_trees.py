"""The search within each IVF list: its exact minimum spanning tree, and each member's neighbours in it."""

from itertools import chain
from typing import NamedTuple

import numpy as np

from mpimst.arrays import Array, Floats, Ints, Records, Selection, ranges, run_starts
from mpimst.geometry.groups import Members
from mpimst.geometry.points import Points
from mpimst.geometry.quantized import spanning_trees
from mpimst.mpc.ghosts import RowsOfJobs, ghost_batches
from mpimst.spanner.kmeans import group_means
from mpimst.spanner.neighbour_lists import NeighbourLists, edges_of
from mpimst.spanner.placement import IvfIndex

_NO_EDGE = -1.0  # less than any length


class ListTrees(NamedTuple):
    edges: Records
    # By local index, and infinite for the only member of an IVF list:
    longest: Floats  # of the point's edges
    stakes: Floats  # its edge to its parent; for a list's first point, which is the root, its longest
    # For the lists that begin on this rank:
    lists: Ints
    means: Array


def search_within_lists(points: Points, ivf: IvfIndex, inside: NeighbourLists) -> ListTrees:
    """Push the members of each IVF list to each other's `inside`, and find the lists' trees. Six rounds, as a rule.

    An IVF list is searched by the rank where it begins, so the only ghost rows are the rest of a rank's last.
    """
    assigned = ivf.assigned.local
    own_lists = assigned[run_starts(assigned)]
    start, size = ivf.spans.take(own_lists).T
    begins_here = start >= points.start
    members = RowsOfJobs(ranges(start[begins_here], size[begins_here]), size[begins_here])

    edges = [edges_of(assigned[:0], assigned[:0], np.empty(0))]
    means = np.empty((len(members.sizes), points.d), points.working_type)
    trees = ListTrees(edges[0], np.empty(len(points)), np.empty(len(points)), own_lists[begins_here], means)
    for jobs, ghosts, _ in ghost_batches(
        points, [members], 2 * inside.row_bytes, work=members.sizes**2, doing="searching within lists"
    ):
        positions, sizes = members.cut(jobs)
        with ghosts.rows() as store, inside.with_ghosts(ghosts) as lists:
            rows = Selection(store, ghosts.places)
            ends, lengths = spanning_trees(Members(rows, positions, sizes, lists), inside.packing.mask)
            means[jobs] = group_means(rows, sizes)
            del rows
        edges.append(edges_of(positions[ends[:, 0]], positions[ends[:, 1]], lengths))

        of_member = np.full((len(positions), 2), _NO_EDGE)
        longest, stakes = of_member.T  # views
        for end in ends.T:
            np.maximum.at(longest, end, lengths)
        longest[longest == _NO_EDGE] = np.inf
        stakes[:] = longest
        stakes[ends[:, 1]] = lengths
        # A point is a member once, and the ghosts are numbered in the members' order.
        is_held = ghosts.places < len(trees.longest[ghosts.held])
        own = (ghosts.held.start + ghosts.places[is_held], of_member[is_held])
        for indices, theirs in chain([own], ghosts.reverse(of_member[~is_held])):
            trees.longest[indices] = theirs[:, 0]
            trees.stakes[indices] = theirs[:, 1]
    return trees._replace(edges=np.concatenate(edges))
