"""Fragments on any ranks: the cycles that they form, and the patches that join those."""

import numpy as np
import pytest

from mpimst.arrays import records
from mpimst.host.world import world
from mpimst.tsp.fragments import NO_LINK, find_cycles
from mpimst.tsp.patching import NO_PATCHES, patch_cycles
from tests.support import rejoin, split

pytestmark = pytest.mark.mpi


def fragments_of(pieces):
    """From (left link, cities, right link) for each fragment, with a letter for each city."""
    letters = "".join(cities for _, cities, _ in pieces)
    fragments = records(point=np.array(list(map(ord, letters)), np.int64), active=False, left=NO_LINK, right=NO_LINK)
    for left, cities, right in pieces:
        fragments["left"][letters.index(cities[0])] = left
        fragments["right"][letters.index(cities[-1])] = right
    return fragments


def spelled(points, tour_index):
    return "".join(map(chr, points[np.argsort(tour_index)]))


def test_the_example_in_the_modules_docstring(machine, layout):
    pieces = [(7, "abc", 8), (9, "de", 8), (9, "f", 7), (4, "ghi", 4)]
    fragments = fragments_of([pieces[i] for i in split(np.arange(len(pieces)), layout)])
    cycles = find_cycles(machine, fragments)
    points = rejoin(fragments["point"])
    name = rejoin(cycles.name)
    offset = rejoin(cycles.offset)
    assert name.tolist() == [0] * 6 + [6] * 3  # twice the number of each cycle's first fragment
    assert spelled(points[:6], offset[:6] % 6) == "abcedf"
    assert spelled(points[6:], offset[6:] % 3) == "ghi"


@pytest.mark.parametrize(("costs", "tour"), [((3.0, 2.0), "abfehgcd"), ((2.0, 3.0), "afghebcd")])
def test_two_subtours_are_joined_by_the_cheaper_patch(machine, costs, tour):
    fragments = fragments_of([(0, "abcd", 0), (1, "efgh", 1)])
    patches = records(i=[0, 1], j=[4, 5], crossed=[True, False], cost=costs)
    if world().rank < world().size - 1:  # the last rank holds everything
        fragments = fragments[:0]
        patches = patches[:0]
    assert patch_cycles(machine, fragments, NO_PATCHES, 8).tour_index is None

    patched = patch_cycles(machine, fragments, patches, 8)
    assert rejoin([patched.cost]).sum() == 2
    assert spelled(rejoin(fragments["point"]), rejoin(patched.tour_index)) == tour
    assert rejoin(fragments["active"]).sum() == 4
