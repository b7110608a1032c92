"""Points as text: tables, word vectors, LIBSVM and TSPLIB.

The head of a file, which is its first lines, shows how it is laid out (`sniff.py`). Every line is then held to that
(`table.py`), so a wrong guess is an error.
"""

from pathlib import Path

from mpimst.base.options import Options
from mpimst.host.files import suffix_of
from mpimst.readers.source import Source
from mpimst.readers.text.lines import Lines
from mpimst.readers.text.quotes import join_head
from mpimst.readers.text.sniff import sniff_layout
from mpimst.readers.text.table import TextTable, open_table
from mpimst.readers.text.tsplib import is_tsplib, tsplib_layout
from mpimst.readers.text.vectors import VectorTable


def text(path: Path, options: Options, *_: object) -> Source:
    lines = Lines(path)
    head = lines.head()
    if suffix_of(path) == ".tsp" or is_tsplib(head):
        return open_table(lines, tsplib_layout(lines, head))
    layout = sniff_layout(path, join_head(lines, head), options.columns, options.header)
    return open_table(lines, layout, ("columns", "header"), VectorTable if layout.vector_widths else TextTable)
