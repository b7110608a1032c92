"""The spanner: the sparse graph of candidate edges in which the tree is sought.

The default is an IVF (inverted file) search of the points against themselves. `placement.py` builds the index, and
`ivf.py` makes the edges: start with those two. `search.py` probes until a sample shows enough accuracy.
`lsh.py` is the paper's spanner. `cores.py` and `graph.py` turn the search's neighbour lists into core distances and
into the result's neighbour graph.

A point is *distinct* if it repeats no earlier row. Only the distinct points are indexed and searched.
"""
