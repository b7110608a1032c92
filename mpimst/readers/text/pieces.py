"""The lines of a piece: those that begin in one of the equal ranges of a text's bytes."""

from collections.abc import Iterator

from mpimst.arrays import HIGHEST
from mpimst.readers.source import Piece
from mpimst.readers.text.lines import BLOCK, Lines

LEAST_PIECE = 8 * BLOCK


def most_pieces(lines: Lines) -> int:
    return max(lines.size // LEAST_PIECE, 1) if lines.seekable else 1


def byte_range(lines: Lines, piece: Piece, start: int = 0, stop: int = HIGHEST) -> tuple[int, int]:
    """The piece's part of the bytes from `start` to `stop`."""
    size = min(stop, lines.size) - start
    piece_start = start + size * piece.number // piece.total
    if piece.number + 1 == piece.total:
        return piece_start, stop  # text that is unpacked or decoded may be longer than `lines.size`
    return piece_start, start + size * (piece.number + 1) // piece.total


def framed_blocks(lines: Lines, start: int, stop: int, aligned: bool) -> Iterator[bytes]:
    """`Lines.blocks`, with a plain newline before and after every line, so that patterns need no case for the ends."""
    for block in lines.blocks(start, stop, aligned):
        if b"\r" in block:
            block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        yield b"\n%s\n" % block.removesuffix(b"\n")


def lines_of(lines: Lines, piece: Piece) -> Iterator[bytes]:
    start, stop = byte_range(lines, piece)
    for block in lines.blocks(start, stop, aligned=start == 0):
        yield from block.splitlines()
