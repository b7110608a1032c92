"""What a kernel's machine code is made from."""

import hashlib
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import llvmlite

PACKAGE = Path(__file__).parents[2]

_COMPILER = Path(__file__).with_name("objects.py")  # it imports all else that shapes the code
_LINKER = Path(__file__).with_name("library.py")  # left out: it tells the compiler only what `file_name` has in its key
# An import from the package. The groups are the module's path below the package, and the names after "import".
_IMPORT = re.compile(rb"(?:from|import) mpimst\b([\w.]*)(?: import (\([^)]*|.*))?")


@cache
def digest_of(source: Path) -> bytes:
    """Of a file, of all in the package that it imports, of the compiler, and of Numba's and llvmlite's versions."""
    digests: dict[Path, bytes] = {}
    waiting = [source, _COMPILER]
    while waiting:
        path = waiting.pop()
        if path not in digests and path != _LINKER:
            digests[path], imported = _read(path)
            waiting += imported
    return hashlib.sha256(b"".join([_versions(), *sorted(digests.values())])).digest()


@cache
def _read(path: Path) -> tuple[bytes, list[Path]]:
    """A file's digest and its imports. Parsing it would take longer than linking its kernels."""
    try:
        text = path.read_bytes()
    except OSError:  # it was typed in, so the builder cannot find it either
        text = b""
    imported = [file for module, names in _IMPORT.findall(text) for file in _files(module, names)]
    return hashlib.sha256(text).digest(), imported


def _files(module: bytes, names: bytes) -> Iterator[Path]:
    """Those that one import reads. A name that is taken from a folder may be a module too."""
    folder = PACKAGE.joinpath(*module.decode().split("."))
    if not folder.is_dir():
        yield folder.with_suffix(".py")
        return
    yield folder / "__init__.py"
    yield from filter(Path.is_file, (folder / f"{name}.py" for name in re.findall(r"\w+", names.decode())))


@cache
def _versions() -> bytes:
    """Numba's is read from its file, since importing it or `importlib.metadata` is slow."""
    numba = b""
    found = find_spec("numba")
    if found and found.origin:
        with suppress(OSError):
            numba = Path(found.origin).with_name("_version.py").read_bytes()
    return llvmlite.__version__.encode() + numba
