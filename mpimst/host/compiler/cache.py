"""The files that keep machine code between runs: in the user's cache, or if that cannot be written, on this node."""

import hashlib
import os
import stat
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

# A file is a checksum of its name and its code, and then the code.
_CHECKSUM_SIZE = hashlib.sha256().digest_size


def read(name: str) -> bytes | None:
    """None unless the file is whole, and is the one of that name: other code would crash the rank."""
    for folder in _folders():
        with suppress(OSError):
            data = (folder / name).read_bytes()
            code = data[_CHECKSUM_SIZE:]
            if data[:_CHECKSUM_SIZE] == _checksum(name, code):
                return code
    return None


def write(name: str, code: bytes) -> None:
    for folder in _folders():
        with suppress(OSError):
            return _replace(folder / name, _checksum(name, code) + code)
    raise OSError("no cache can be written")


def writable_folder() -> Path | None:
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK | os.X_OK):
                return folder
    return None


def _checksum(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()


def _replace(path: Path, data: bytes) -> None:
    """Write under another name and rename, so that no reader sees half a file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_suffix(f".{os.urandom(6).hex()}")
    try:
        temporary.write_bytes(data)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _folders() -> Iterator[Path]:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (this never raises)
    if Path(home).is_absolute():
        yield Path(home, "mpimst")
    spare = Path(os.environ.get("TMPDIR") or "/tmp", f"mpimst-{os.getuid()}")
    with suppress(OSError):
        if spare.is_absolute() and _is_private(spare):
            yield spare


def _is_private(folder: Path) -> bool:
    """Anyone could have made a folder there, and put code in it."""
    with suppress(FileExistsError):
        folder.mkdir(stat.S_IRWXU)
    status = folder.lstat()
    return stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid() and not status.st_mode & 0o022
