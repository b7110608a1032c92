"""The user's own columns, beside the points: each kind of source gives them as Arrow's arrays.

A reader is a function of a source, the columns' names, a piece, and a range of its rows. It yields a list of arrays,
one for each name, for every batch of about BATCH_BYTES. It is given the `types` that the whole input has agreed on.
Without those, it gives each batch the types that suit it, or None for a name that the batch lacks. See `columns.py`.
"""

from mpimst.base.units import MIB

BATCH_BYTES = MIB // 2
BATCH_ROWS = 2**12  # at most, since the size of a row is seldom known beforehand
