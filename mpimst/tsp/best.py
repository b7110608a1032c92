"""The best tour of a few cities, by Held and Karp's dynamic programme."""

import numpy as np

from mpimst.arrays import Floats
from mpimst.arrays.indices import Positions
from mpimst.geometry.lengths import edge_lengths
from mpimst.geometry.points import Points
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index

MOST_CITIES = 12  # the table has 2^(n - 1) (n - 1) floats, which is 176 KiB here and over twice that for each city more


def best_order(machine: Machine, points: Points, order: Positions) -> Positions:
    """The shortest tour of the cities in `order`, at most MOST_CITIES in all. Each rank gets as many as it gave.

    Three rounds, and those of `edge_lengths`. Every rank solves it, from all the distances but without the rows.
    """
    cities = machine.allgather(order.copy())
    pairs = np.stack([order.repeat(len(cities)), np.tile(cities, len(order))], axis=1)
    local_costs = points.costs(edge_lengths(machine, points, pairs))
    costs = machine.allgather(local_costs).reshape(len(cities), -1)
    return cities[best_cycle(costs)][index(machine, len(order))]


def best_cycle(costs: Floats) -> list[int]:
    """The cheapest cycle through all cities, from city 0, given the square matrix of their costs. Local."""
    # A subset of the other cities is a bit mask, in which bit k stands for city k + 1.
    others = len(costs) - 1
    subsets = np.arange(1 << others)
    subset_sizes = np.bitwise_count(subsets)
    bits = 1 << np.arange(others)

    # shortest[subset, k] is the cost of the best path from city 0 through the subset that ends at city k + 1.
    shortest = np.full((len(subsets), others), np.inf)
    shortest[bits, np.arange(others)] = costs[0, 1:]
    for size in range(2, others + 1):
        for last, bit in enumerate(bits):
            with_last = subsets[(subset_sizes == size) & (subsets & bit > 0)]
            shortest[with_last, last] = (shortest[with_last ^ bit] + costs[1:, last + 1]).min(axis=1)

    # Read the cycle off backwards: at each step, the best last city of those that remain.
    cycle = [0]
    remaining = int(subsets[-1])
    while remaining:
        last = int((shortest[remaining] + costs[1:, cycle[-1]]).argmin())
        cycle.append(last + 1)
        remaining ^= 1 << last
    return cycle
