"""Sizes in bytes, as users write and read them."""

import re

KIB, MIB, GIB = 2**10, 2**20, 2**30


def parse_size(text: str) -> int:
    """Bytes in `64M`, `1.5G` or `2GiB`, by powers of 1024."""
    match = re.fullmatch(r"(\d{1,15}(?:\.\d+)?) ?(?:([KMGT])I?)?B?", text.strip().upper())
    size = int(float(match[1]) * 1024 ** " KMGT".index(match[2] or " ")) if match else 0
    if size < 1:
        raise ValueError(f"{text!r} is not a size such as 64M or 2G")
    return size


def format_size(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB", "TiB"):
        if size < 1024:
            return f"{size:.0f} B" if unit == "B" else f"{size:.1f} {unit}"
        size /= 1024
    return f"{size:.1f} PiB"


def memory_option(size: int) -> str:
    """The `--memory` option that grants at least `size` bytes."""
    return f"--memory {-(-size // MIB)}M" if size < 16 * GIB else f"--memory {-(-size // GIB)}G"
