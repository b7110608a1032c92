"""Sizes in bytes, as users write and read them."""

import re

KIB = 2**10
MIB = 2**20
GIB = 2**30
_BYTES_OF_PREFIX = {None: 1, "K": KIB, "M": MIB, "G": GIB, "T": 2**40}


def parse_size(text: str) -> int:
    """Bytes in `64M`, `1.5G` or `2GiB`, by powers of 1024."""
    match = re.fullmatch(r"(?P<number>\d{1,15}(?:\.\d+)?) ?(?:(?P<prefix>[KMGT])I?)?B?", text.strip().upper())
    size = int(float(match["number"]) * _BYTES_OF_PREFIX[match["prefix"]]) if match else 0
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
    if size < 16 * GIB:
        return f"--memory {(size + MIB - 1) // MIB}M"
    return f"--memory {(size + GIB - 1) // GIB}G"
