"""The stages of a run: `outline` lists them, `methods` those that find the tree, and `stages` runs them."""
