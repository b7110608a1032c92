"""Each cell's own tree, and each point's neighbours in its cell."""

import numpy as np

from mpimst.arrays import Floats, Records, Selection, ranges, run_starts
from mpimst.geometry.points import Points
from mpimst.geometry.quantized import Members, spanning_trees
from mpimst.mpc.batches import RowsOfJobs, ghost_batches
from mpimst.spanner.neighbour_lists import NeighbourLists, edges_of
from mpimst.spanner.placement import Cells


def search_homes(points: Points, cells: Cells, inside: NeighbourLists) -> tuple[Records, Floats]:
    """The edges of the trees, and for each local row its longest among them; infinite if it has none.

    A cell is searched where it begins, so only the rest of a rank's last cell is borrowed. Six rounds, as a rule.
    """
    home = cells.home.local
    start, size = cells.spans.take(home[run_starts(home)]).T
    own = start >= points.start
    members, longest = RowsOfJobs(ranges(start[own], size[own]), size[own]), np.full(len(points.local), -1.0)
    edges = [edges_of(home[:0], home[:0], np.empty(0))]
    for jobs, ghosts, _ in ghost_batches(points, [members], inside.row_bytes):
        ids, sizes = members.cut(jobs)
        with ghosts.rows() as store, inside.lent(ghosts) as lists:
            ends, length = spanning_trees(
                Members(Selection(store, ghosts.places), ids, sizes, lists), inside.packing.mask
            )
        edges.append(edges_of(ids[ends[:, 0]], ids[ends[:, 1]], length))
        found = np.append(longest, np.full(len(ghosts.ids), -1.0))
        for end in ends.T:
            np.maximum.at(found, ghosts.places[end], length)
        longest = found[: len(longest)]
        places, returned = ghosts.reverse(found[len(longest) :])
        longest[places] = returned
    return np.concatenate(edges), np.where(longest < 0, np.inf, longest)
