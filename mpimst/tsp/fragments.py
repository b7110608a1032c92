"""A tour that has been cut into fragments on any ranks, and how to find the cycles that they form.

A fragment is a path of cities. A rank holds whole fragments one after another, in an array with a record for each city:

    point   its position
    active  whether local search should start from it again
    left    the *link* at the start of its fragment, if it is the first city there; else NO_LINK
    right   the link at the end of its fragment, if it is the last city there; else NO_LINK

A link is a number that stands for a tour edge between two ends of fragments. It occurs exactly twice over all ranks,
once at each end. It may join two `left` or two `right` ends, since a fragment may be travelled backwards. The fragments

    7 [a b c] 8      9 [d e] 8      9 [f] 7      4 [g h i] 4

with their links on either side form the two cycles a b c e d f and g h i.

On a tour of n cities, three ranges of numbers keep new links distinct without any communication:

    [0, n)      `link_after`: an edge of the tour as it was before the sweep
    [n, 2n)     `link_round_part`: the edge from the end of a part's array to its start
    from 2n     `links_of_patch`: the two edges that a patch adds
"""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Ints, Records, records, run_sizes
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.table import reduce_by_key

NO_LINK = -1


class Cycles(NamedTuple):
    """Where each of this rank's cities lies. A cycle starts at the left end of its first fragment, in rank order."""

    name: Ints  # by city: of its cycle. The cycle of the very first fragment is 0
    offset: Ints  # by city: its index along that cycle, modulo the cycle's length; so it may be negative


def link_after(tour_index: Ints, n: int) -> Ints:
    """The link for the old tour's edge from each tour index to the next. Tour index -1 is the last."""
    return tour_index % n


def link_round_part(first_tour_index: int, n: int) -> int:
    """The link that closes a part's array into a cycle. No other part has a city at that tour index."""
    return n + first_tour_index


def links_of_patch(patch_id: Ints, n: int) -> tuple[Ints, Ints]:
    first = 2 * n + 2 * patch_id
    return first, first + 1


def as_fragments(cities: Records, n: int) -> Records:
    """The fragments of cities that keep their tour edges. They are given in order of their `tour_index` on the tour."""
    tour_index = cities["tour_index"]
    has_gap_after = np.diff(tour_index) != 1
    is_first = np.ones(len(cities), bool)
    is_first[1:] = has_gap_after
    is_last = np.ones(len(cities), bool)
    is_last[:-1] = has_gap_after
    return records(
        point=cities["point"],
        active=cities["active"],
        left=np.where(is_first, link_after(tour_index - 1, n), NO_LINK),
        right=np.where(is_last, link_after(tour_index, n), NO_LINK),
    )


def find_cycles(machine: Machine, fragments: Records) -> Cycles:
    """Each city's cycle and its place there, by pointer jumping over the fragments.

    Three rounds, and three more for each doubling of the fragments in a cycle. Memory: linear in the local cities.

    Number the fragments over all ranks. Fragment f has two *ports*: 2f is its left end and 2f + 1 its right. A *walk*
    enters a fragment at one port, leaves by the other, and follows the link there to the next port that it enters.
    A cycle can be walked in two directions, and each of its ports is entered in just one of them. The cycle's lowest
    port is even, and gives it its name, its start and its direction. In the other direction the lowest port entered is
    the odd one after that.
    """
    is_first = fragments["left"] != NO_LINK
    is_last = fragments["right"] != NO_LINK
    sizes = run_sizes(is_first)  # by fragment
    link_of_port = np.stack([fragments["left"][is_first], fragments["right"][is_last]], axis=1).ravel()
    walks = _walk_to_lowest_ports(machine, link_of_port, sizes)

    # By fragment: of the walks from its two ports, the one that goes in the cycle's direction.
    from_left = walks[0::2]
    from_right = walks[1::2]
    is_backward = from_left["lowest_port"] % 2 == 1
    walk = np.where(is_backward, from_right, from_left)

    # That walk enters the fragment `to_lowest` cities before the cycle's start.
    first_city = np.flatnonzero(is_first)
    entry_city = np.where(is_backward, first_city + sizes - 1, first_city)
    offset = np.abs(np.arange(len(fragments)) - entry_city.repeat(sizes))
    offset -= walk["to_lowest"].repeat(sizes)
    return Cycles(walk["lowest_port"].repeat(sizes), offset)


def _walk_to_lowest_ports(machine: Machine, link_of_port: Ints, sizes: Ints) -> Records:
    """For each local port, a walk from it that is long enough to have entered the lowest port that it ever will.

    next_port     the port that the walk would enter next
    cities        how many it has passed
    lowest_port   the lowest that it has entered
    to_lowest     how many cities it had passed when it first entered that one
    """
    table = Distributed(machine, records(next_port=link_of_port, cities=sizes.repeat(2), lowest_port=0, to_lowest=0))
    walks = table.local
    ports = table.ids()

    # At first a walk covers one fragment. Two ports share a link, so their sum less the one is the other.
    linked_port = reduce_by_key(machine, link_of_port, ports, np.add) - ports
    walks["next_port"][0::2] = linked_port[1::2]
    walks["next_port"][1::2] = linked_port[0::2]
    walks["lowest_port"] = ports
    del linked_port

    # Double each walk, by appending the one that begins where it ends. If none gets lower by that, none ever will.
    # This is not `jump_pointers`: on a cycle no walk ends, and that would take a round more to hear that all may stop.
    while True:
        onward = table.take(walks["next_port"])
        gets_lower = onward["lowest_port"] < walks["lowest_port"]
        if not machine.any(gets_lower.any()):
            return walks
        walks["to_lowest"] = np.where(gets_lower, walks["cities"] + onward["to_lowest"], walks["to_lowest"])
        walks["lowest_port"] = np.minimum(walks["lowest_port"], onward["lowest_port"])
        walks["next_port"] = onward["next_port"]
        walks["cities"] += onward["cities"]
