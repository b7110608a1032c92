"""Walking round the trees of a forest on one rank. Arc 2e + k leaves end k of edge e, so `arc ^ 1` is its reverse."""

from mpimst.host.compiler.declare import Int64s1D, kernel


@kernel
def walk_forest(tail: Int64s1D, latest_arc: Int64s1D, next_around: Int64s1D, position: Int64s1D) -> None:
    """Find the position of each arc on the Euler tour of its tree, which starts at that tree's lowest arc.

    tail: by arc, the node that it leaves.
    latest_arc: by node, scratch that starts as -1.
    next_around: by arc, scratch.
    position: by arc, the result. It starts as -1.
    """
    # Link the arcs that leave each node into a ring, in rising order.
    for arc in range(len(tail)):
        previous = latest_arc[tail[arc]]
        if previous < 0:
            next_around[arc] = arc
        else:
            next_around[arc] = next_around[previous]
            next_around[previous] = arc
        latest_arc[tail[arc]] = arc

    # The tour leaves a node by the arc that follows, in that node's ring, the reverse of the arc by which it came.
    for start in range(len(tail)):
        arc = start
        steps = 0
        while position[arc] < 0:
            position[arc] = steps
            steps += 1
            arc = next_around[arc ^ 1]
