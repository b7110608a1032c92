"""Points as text: tables, word vectors and TSPLIB.

The head of a file shows how it is laid out. Every line is then held to that, so a wrong guess is an error.
"""

from pathlib import Path

from mpimst.base.options import Options
from mpimst.readers.source import Source
from mpimst.readers.text.lines import Lines
from mpimst.readers.text.sniff import sniff_layout
from mpimst.readers.text.table import open_table
from mpimst.readers.text.tsplib import is_tsplib, tsplib_layout


def text(path: Path, suffix: str, options: Options) -> Source:
    lines = Lines(path)
    head = lines.head()
    if suffix == ".tsp" or is_tsplib(head):
        return open_table(lines, tsplib_layout(lines, head))
    return open_table(lines, sniff_layout(path, head, options.columns, options.header), ("columns", "header"))
