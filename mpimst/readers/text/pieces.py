"""The lines that begin in one of the equal ranges of a text's bytes."""

from collections.abc import Iterator

from mpimst.arrays import HIGHEST
from mpimst.readers.source import Piece
from mpimst.readers.text.lines import BLOCK, Lines

LEAST_PIECE = 8 * BLOCK


def most_pieces(lines: Lines) -> int:
    return max(lines.size // LEAST_PIECE, 1) if lines.seekable else 1


def span_of(lines: Lines, piece: Piece, start: int = 0, stop: int = HIGHEST) -> tuple[int, int]:
    size = min(stop, lines.size) - start
    end = start + size * (piece.part + 1) // piece.parts if piece.part + 1 < piece.parts else stop
    return start + size * piece.part // piece.parts, end


def framed(lines: Lines, start: int, stop: int, aligned: bool) -> Iterator[bytes]:
    """Blocks with a newline before and after every line."""
    for block in lines.blocks(start, stop, aligned):
        text = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in block else block
        yield b"\n%s\n" % text.removesuffix(b"\n")


def lines_of(lines: Lines, piece: Piece) -> Iterator[bytes]:
    start, stop = span_of(lines, piece)
    for block in lines.blocks(start, stop, aligned=not start):
        yield from block.splitlines()
