"""Records of 64-bit words with their leading zero bytes left out, and rows moved in place.

A word is first raised by one and turned left by a bit, so that -1 and the highest word, which stand for "none", are
short too. `widths` has four bits for each column: the bytes that it keeps.
"""

from typing import Any

import numpy as np

from mpimst.host.compiler.declare import Int64s1D, Int64s2D, UInt8s2D, helper, kernel
from mpimst.host.compiler.vectors import load_word, prefetch, store_word

MOST_COLUMNS = 15
_ONE, _TOP = np.uint64(1), np.uint64(63)


@helper
def _turned(word: int) -> Any:
    raised = np.uint64(word) + _ONE
    return raised << _ONE | raised >> _TOP


@kernel
def find_widths(words: Int64s2D, picks: Int64s1D) -> int:
    widths = 0
    for column in range(words.shape[1]):
        bits, width = np.uint64(0), 1
        for row in picks:
            bits |= _turned(words[row, column])
        while width < 8 and bits >> np.uint64(8 * width):
            width += 1
        widths |= width << 4 * column
    return widths


@kernel
def shorten(words: Int64s2D, picks: Int64s1D, widths: int, out: UInt8s2D) -> None:
    """`out` is one row, with eight bytes to spare."""
    at, data = 0, out[0]
    for row in picks:
        for column in range(words.shape[1]):
            store_word(data, at, _turned(words[row, column]))
            at += widths >> 4 * column & 15


@kernel
def lengthen(words: Int64s2D, same: UInt8s2D, starts: Int64s1D, counts: Int64s1D, widths: Int64s1D) -> None:
    """Each sender's short records lie at the start of its rows of `words`. Spread them out, from the last back.

    `same` is that memory as one row of bytes.
    """
    for sender in range(len(counts)):
        if counts[sender] and widths[sender]:
            rows, at = words[starts[sender] : starts[sender] + counts[sender]], 0
            data = same[0][starts[sender] * words.shape[1] * 8 :]
            for column in range(words.shape[1]):
                at += (widths[sender] >> 4 * column & 15) * len(rows)
            for row in range(len(rows) - 1, -1, -1):
                for column in range(words.shape[1] - 1, -1, -1):
                    width = widths[sender] >> 4 * column & 15
                    at -= width
                    bits = load_word(data, at) & ~np.uint64(0) >> np.uint64(64 - 8 * width)
                    rows[row, column] = np.int64((bits >> _ONE | bits << _TOP) - _ONE)


@kernel
def permute(rows: UInt8s2D, places: Int64s1D) -> None:
    """Move each row to its place. Leaves `places` in order."""
    for i in range(len(rows)):
        while places[i] != i:
            other = places[i]
            prefetch(rows[places[other]])
            here, there = rows[i], rows[other]
            for k in range(len(here)):
                here[k], there[k] = there[k], here[k]
            places[i], places[other] = places[other], other
