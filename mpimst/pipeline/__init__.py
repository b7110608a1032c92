"""The stages of a run. Begin with `outline`, which lists them, and `methods`, which lists those that find the tree.

`stages` runs them, `states` has their checkpoints, `needs` their memory, and `datasets` makes a result of their values.
"""
