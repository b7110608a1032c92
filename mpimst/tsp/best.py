"""The best tour of a few stops, by Held and Karp's dynamic programme."""

import numpy as np

from mpimst.arrays import Floats, Ints
from mpimst.geometry.points import Points, edge_lengths
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index

MOST_STOPS = 12


def best_order(machine: Machine, points: Points, order: Ints) -> Ints:
    """The same stops in the same shares. Memory: under 1 MiB, as each rank holds their distances but not their rows."""
    stops = machine.allgather(order.copy())
    pairs = np.stack([order.repeat(len(stops)), np.tile(stops, len(order))], axis=1)
    costs = machine.allgather(points.costs(edge_lengths(machine, points, pairs))).reshape(len(stops), -1)
    return stops[best_cycle(costs)][index(machine, len(order))]


def best_cycle(costs: Floats) -> list[int]:
    """It begins at stop 0. Local."""
    others = len(costs) - 1
    sets, bits = np.arange(1 << others), 1 << np.arange(others)
    # The shortest path from stop 0 through a set of the others, by which of them is last.
    shortest, sizes = np.full((len(sets), others), np.inf), np.bitwise_count(sets)
    shortest[bits, np.arange(others)] = costs[0, 1:]
    for size in range(2, others + 1):
        for last, bit in enumerate(bits):
            ending = sets[(sizes == size) & (sets & bit > 0)]
            shortest[ending, last] = (shortest[ending ^ bit] + costs[1:, last + 1]).min(axis=1)
    cycle, left = [0], int(sets[-1])
    while left:
        last = int((shortest[left] + costs[1:, cycle[-1]]).argmin())
        cycle.append(last + 1)
        left ^= 1 << last
    return cycle
