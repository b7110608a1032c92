"""The sparse graph of candidate edges in which the tree is sought."""
