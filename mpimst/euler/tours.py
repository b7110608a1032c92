"""Operations on the Euler tours of many trees at once.

The tours are one distributed sequence of arcs, each tour in one piece and in order. An arc is a record with the
name of its `tour`, the nodes at its `tail` and `head`, and an `id` that differs from its reverse's in the last bit.
No node lies in two tours. Everything here takes a constant number of rounds, and memory linear in the local arcs.
"""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Bools, Ints, Records, records
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index, index_in_sets, prefix_sum, prefix_sum_in_sets
from mpimst.mpc.sort import Sorting, sort
from mpimst.mpc.table import Table


class Shape(NamedTuple):
    """What tours tell of their trees, each rooted where its tour starts. One value for each arc."""

    down: Bools  # from parent to child
    size: Ints  # of the child's subtree
    start: Ints  # the position of the tour's first arc
    opens: Bools  # is that arc


def first_appearances(machine: Machine, arcs: Records) -> tuple[Table, Ints]:
    """For each node, the position of the first arc that leaves it; and the positions of this rank's arcs."""
    position = index(machine, len(arcs))
    return Table(machine, arcs["tail"], position, np.minimum), position


def reroot(machine: Machine, arcs: Records, tours: Ints, roots: Ints) -> Records:
    """Turn each of `tours` to start at the node beside it in `roots`. The tours may change places."""
    first, position = first_appearances(machine, arcs)
    start = Table(machine, tours, first.get(roots)).get(arcs["tour"])
    turned = records(tour=arcs["tour"], wraps=position < start, arc=arcs)
    del first, position, start
    return sort(machine, turned, "tour", "wraps")["arc"].copy()


def subtree_sizes(machine: Machine, arcs: Records) -> Shape:
    """Between an edge's two arcs lies the tour of the subtree below it."""
    position = index(machine, len(arcs))
    reverse = Table(machine, arcs["id"], position).get(arcs["id"] ^ 1)
    within = index_in_sets(machine, arcs["tour"])
    return Shape(position < reverse, (np.abs(reverse - position) + 1) // 2, position - within, within == 0)


def order_children(machine: Machine, arcs: Records, shape: Shape, priority: Ints) -> Ints:
    """Each arc's position in the tours that take children in order of `priority`, given for each arc that goes down.

    A child is entered 1 + 2 * (the sizes of its earlier siblings) arcs after its parent. The sum of those delays
    from the root is a prefix sum over the old tour, where each is added going down and taken off coming up.
    """
    down, size = shape.down, shape.size
    children = records(parent=arcs["tail"][down], priority=priority, size=size[down])
    siblings = Sorting(machine, children, "parent", "priority")
    delay = np.empty(len(arcs), np.int64)
    delay[down] = 1 + 2 * siblings.back(prefix_sum_in_sets(machine, siblings.rows["parent"], siblings.rows["size"]))
    del children, siblings
    delay[~down] = -Table(machine, arcs["id"][down], delay[down]).get(arcs["id"][~down] ^ 1)
    before = shape.start + prefix_sum(machine, delay)
    return np.where(down, before + delay - 1, before + 2 * size - 2)
