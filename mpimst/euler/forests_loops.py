"""Walking round the trees of a forest. Arc 2e + k leaves end k of edge e."""

from mpimst.host.compiler.declare import Ints1, kernel


@kernel
def walk(tails: Ints1, last: Ints1, beside: Ints1, at: Ints1) -> None:
    """The position of each arc on its tree's tour, which starts with that tree's first. `last` and `at` start as -1."""
    for arc in range(len(tails)):
        before = arc if last[tails[arc]] < 0 else last[tails[arc]]
        beside[arc] = arc if before == arc else beside[before]
        beside[before] = last[tails[arc]] = arc
    for first in range(len(tails)):
        arc, position = first, 0
        while at[arc] < 0:
            at[arc] = position
            arc, position = beside[arc ^ 1], position + 1
