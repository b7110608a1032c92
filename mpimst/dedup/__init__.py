"""Near duplicates: within one set (`passes.py`), or of the rows of another (`against.py`).

The points stay in the input's order here, so a position is an input row. Each search works on a copy of the rows that
it needs, in the order of its own IVF lists.
"""
