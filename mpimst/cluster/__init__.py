"""Clusters from the tree, and from the neighbour graph."""
