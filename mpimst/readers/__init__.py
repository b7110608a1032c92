"""From users' files and arrays to rows.

`shards.py` is the way in for files. It has `folders.py` list them and `formats.py` open each as a `Source`. A source
whose rows must be counted is cut into pieces, which are ranges of its bytes. Any source yields its rows in batches.
"""
