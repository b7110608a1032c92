"""The spanner's long edges. The neighbours of a point in a cluster are all in it, so no list has an edge that leaves.

A scout is a `point` that looks for its nearest in a `cell` of the tree of pivots, at some `depth`. That one looks for
its nearest in the scout's `home`, and so on. Between cells that are far apart, a few hops come close to the closest
pair.
"""

from collections.abc import Iterator

import numpy as np

from mpimst.arrays import Ints, Records, Selection, order_by, ranges, records, run_sizes, run_starts, select
from mpimst.geometry.points import Points
from mpimst.geometry.quantized import Members, scan
from mpimst.mpc.batches import RowsOfJobs, ghost_batches
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import roll
from mpimst.mpc.scatter import Scatter
from mpimst.spanner.beam_search import coarse_levels, descend, nearest_cells, node_packing
from mpimst.spanner.neighbour_lists import KeyPacking, edges_of
from mpimst.spanner.placement import Cells

SCOUTED = 8  # cells that a point is sent to, if it has an edge that leaves a cluster
_HOPS = 3


def scout(machine: Machine, points: Points, cells: Cells, leaving: Ints) -> Iterator[Records]:
    """The edges that scouts find: from the local rows `leaving`, along the links of the pivots, and from each cell.

    Six rounds for each hop, as a rule.
    """
    scouts = np.concatenate(
        [_to_near_cells(points, cells, leaving), *_along_links(cells), *_from_each_cell(points, cells)]
    )
    for _ in range(_HOPS):
        scouts, edges = _hop(machine, points, cells, scouts)
        yield edges


def _scouts(point: Ints, cell: Ints, home: Ints, depth: Ints | int) -> Records:
    return records(point=point, cell=cell, home=home, depth=depth)


def _to_near_cells(points: Points, cells: Cells, places: Ints) -> Records:
    packing = node_packing(points)
    near = packing.ids(nearest_cells(cells.levels, points.local, places, SCOUTED + 1, SCOUTED, packing.mask))
    places = places.repeat(near.shape[1])
    scouts = _scouts(points.start + places, near.ravel(), cells.home.local[places], len(cells.levels))
    return select(scouts, (scouts["cell"] >= 0) & (scouts["cell"] != scouts["home"]))


def _along_links(cells: Cells) -> Iterator[Records]:
    """Each starts at the first point of one end."""
    for depth, level in enumerate(cells.levels, 1):
        first = home = level.links[:, 0]
        for below in cells.levels[depth:]:
            first = below.children.take(first)[:, 0]
        yield _scouts(cells.spans.take(first)[:, 0].clip(max=cells.home.length - 1), level.links[:, 1], home, depth)


def _from_each_cell(points: Points, cells: Cells) -> Iterator[Records]:
    """Its first point goes to the cell before it, which makes the graph connected; and into the next nearest coarse
    cells, since the tree may cross between two of those in many places.
    """
    home, packing = cells.home.local, node_packing(points)
    before = roll(points.machine, home)
    firsts = np.flatnonzero(before < home)
    yield _scouts(points.start + firsts, before[firsts], home[firsts], len(cells.levels))
    for depth in range(1, len(coarse_levels(cells.levels)) + 1):
        near = packing.ids(nearest_cells(cells.levels[:depth], points.local, firsts, 3, 3, packing.mask))
        for other in near.T[1:]:
            yield select(_scouts(points.start + firsts, other, near[:, 0], depth), other >= 0)


def _hop(machine: Machine, points: Points, cells: Cells, scouts: Records) -> tuple[Records, Records]:
    """The scouts that set out from the points found, and the edges to those."""
    start, size = cells.spans.take(_leaves(points, cells, scouts)).T
    scouts = select(records(scout=scouts, start=start, size=size), size > 0)
    scouts = Scatter(machine, scouts, points.owner(scouts["start"])).rows
    scouts = scouts.take(order_by(scouts["start"]))
    firsts, packing = run_starts(scouts["start"]), KeyPacking(points.length)
    residents = RowsOfJobs(ranges(scouts["start"][firsts], scouts["size"][firsts]), scouts["size"][firsts])
    scouts = scouts["scout"]
    visitors, found = RowsOfJobs(scouts["point"].copy(), run_sizes(firsts)), [start[:0]]
    for jobs, ghosts, places in ghost_batches(points, [visitors, residents]):
        with ghosts.rows() as store:
            sides = zip(places, (visitors.cut(jobs), residents.cut(jobs)), strict=True)
            asking, hosts = (Members(Selection(store, some), *groups) for some, groups in sides)
            found.append(scan(asking, hosts, packing.mask))
    keys = np.concatenate(found)
    edges = edges_of(scouts["point"], packing.ids(keys), packing.distances(keys))
    return _scouts(packing.ids(keys), scouts["home"], scouts["cell"], scouts["depth"]), select(
        edges, edges["u"] < edges["v"]
    )


def _leaves(points: Points, cells: Cells, scouts: Records) -> Ints:
    """Below each scout's cell, the one whose pivot is about the nearest."""
    leaves, mask = scouts["cell"].copy(), node_packing(points).mask
    above = np.flatnonzero(scouts["depth"] < len(cells.levels))
    if len(cells.levels) > 1:
        rows = points.take(scouts["point"][above])
        for depth, level in enumerate(cells.levels[1:], 1):
            going = np.flatnonzero(scouts["depth"][above] <= depth)
            leaves[above[going]] = descend([(level, 1)], rows, going, leaves[above[going], None], mask)[:, 0] & mask
    return leaves
