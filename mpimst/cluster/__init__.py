"""Clusters from the tree."""
