"""The tree, by the paper's Algorithms 1 to 4."""
