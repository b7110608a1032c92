"""The travelling-salesman tour: the paper's shortcut of the Euler tour, and local search that shortens it.

    shortcut.py     the paper's tour
    polish.py       local search from outside; it leaves a few cities to best.py
    schedule.py     which sweeps run, on which parts (parts.py)
    sweeps.py       one sweep: search each part (search.py), then link (fragments.py) and patch (patching.py)
    search_loops.py chained Lin-Kernighan within a part, on candidate edges (candidates.py, part_candidates.py)

A *city* is a point on the tour. It is named by its position, as every point is, and its *tour index* says how far along
the whole tour it stands. A *part* is a set of cities that one rank searches at once, and a *fragment* is a run of
cities that are consecutive on the tour. A city is *active* while its don't-look bit is off, that is, while a search
should still start from it. The *intensity* is the value of --polish.
"""
