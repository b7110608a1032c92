"""The points, the distances between them, and the paper's grid and quadtree.

    points.py       the distributed points, their duplicates, and the true lengths of edges between them
    distances.py    distances between rows that one rank holds; cosine.py, between their directions
    groups.py       such rows in groups, for the search; quantized.py and sifted.py find their nearest neighbours
    forest.py       spanning forests of edges that one rank holds
    grid.py         the paper's snapping to a grid; quadtree.py, its randomly shifted quadtree
    view.py         the points in a plane, for pictures

A file named `*_loops.py` holds compiled kernels, for which the other files allocate.
"""
