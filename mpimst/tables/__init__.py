"""Tables with the user's own columns, as Arrow's record batches: kept with a result, joined by row, and written out.

Only `--keep` and Parquet need this, and so pyarrow. No algorithm sees these columns.
"""
