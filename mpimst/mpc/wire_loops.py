"""Records of 64-bit words with their leading zero bytes left out, and rows moved in place. wire.py defines `widths`.

A word is first raised by one and rotated left by a bit. So -1 and the highest word, which stand for "none", become 0
and 1, and are short too.
"""

from typing import Any

import numpy as np

from mpimst.host.compiler.declare import Int64s1D, Int64s2D, UInt8s2D, helper, kernel
from mpimst.host.compiler.vectors import load_word, prefetch, store_word

MOST_COLUMNS = 15  # at four bits each, `widths` then stays a positive int64
_ONE = np.uint64(1)
_TOP_BIT = np.uint64(63)


@helper
def _encoded(word: int) -> Any:
    raised = np.uint64(word) + _ONE
    return (raised << _ONE) | (raised >> _TOP_BIT)


@helper
def _decoded(bits: Any) -> Any:
    raised = (bits >> _ONE) | (bits << _TOP_BIT)
    return np.int64(raised - _ONE)


@helper
def _width(widths: int, column: int) -> int:
    return (widths >> (4 * column)) & 15


@kernel
def find_widths(words: Int64s2D, picks: Int64s1D) -> int:
    widths = 0
    for column in range(words.shape[1]):
        bits = np.uint64(0)
        for row in picks:
            bits |= _encoded(words[row, column])
        width = 1
        while width < 8 and bits >> np.uint64(8 * width):
            width += 1
        widths |= width << (4 * column)
    return widths


@kernel
def shorten(words: Int64s2D, picks: Int64s1D, widths: int, out: UInt8s2D) -> None:
    """`out` is one row, with eight bytes to spare: each word is stored whole, and the next overwrites its zeros."""
    data = out[0]
    at = 0
    for row in picks:
        for column in range(words.shape[1]):
            store_word(data, at, _encoded(words[row, column]))
            at += _width(widths, column)


@kernel
def lengthen(words: Int64s2D, same: UInt8s2D, starts: Int64s1D, counts: Int64s1D, widths: Int64s1D) -> None:
    """Each sender's short records lie at the start of its rows of `words`. Spread them out.

    `same` is that memory as one row of bytes. Going from the last word back, none is overwritten before it is read.
    """
    for sender in range(len(counts)):
        if counts[sender] and widths[sender]:
            rows = words[starts[sender] : starts[sender] + counts[sender]]
            data = same[0][starts[sender] * words.shape[1] * 8 :]
            at = 0
            for column in range(words.shape[1]):
                at += _width(widths[sender], column) * len(rows)
            for row in range(len(rows) - 1, -1, -1):
                for column in range(words.shape[1] - 1, -1, -1):
                    width = _width(widths[sender], column)
                    at -= width
                    low_bytes = ~np.uint64(0) >> np.uint64(64 - 8 * width)
                    rows[row, column] = _decoded(load_word(data, at) & low_bytes)


@kernel
def permute(rows: UInt8s2D, places: Int64s1D) -> None:
    """Move each row to its place, by swaps along the permutation's cycles. Leaves `places` in order."""
    for i in range(len(rows)):
        while places[i] != i:
            other = places[i]
            prefetch(rows[places[other]])  # the next swap's
            here = rows[i]
            there = rows[other]
            for k in range(len(here)):
                byte = here[k]
                here[k] = there[k]
                there[k] = byte
            places[i] = places[other]
            places[other] = other
