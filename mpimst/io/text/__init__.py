"""Points as text: tables, word vectors and TSPLIB.

The head of a file shows how it is laid out. Every line is then held to that, so a wrong guess is an error.
"""

from pathlib import Path

from mpimst.io.source import Source
from mpimst.io.text.lines import Lines
from mpimst.io.text.sniff import sniff_layout
from mpimst.io.text.table import open_table
from mpimst.io.text.tsplib import is_tsplib, tsplib_layout
from mpimst.options import Options


def text(path: Path, suffix: str, options: Options) -> Source:
    lines = Lines(path)
    head = lines.head()
    if suffix == ".tsp" or is_tsplib(head):
        return open_table(lines, tsplib_layout(lines, head))
    return open_table(lines, sniff_layout(path, head, options.columns, options.header), ("columns", "header"))
