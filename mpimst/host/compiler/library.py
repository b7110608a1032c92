"""A kernel's machine code, linked at its first call: from the cache, which is filled first if need be."""

import hashlib
import os
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterable
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from mpimst.base.errors import MpimstError
from mpimst.host.compiler import cache as files
from mpimst.host.compiler.sources import PACKAGE, digest_of

_PAUSE = 0.2  # seconds between a waiting rank's looks at the cache
_DETAILS = f"For details, run: {sys.executable} -m mpimst.host.compiler.build"


@dataclass
class Process:
    """Code is linked into a whole process, so this is one for all its runs."""

    sources: dict[str, bytes] = field(default_factory=dict)  # by symbol: `digest_of` its file, when it was declared
    addresses: dict[str, int] = field(default_factory=dict)  # by symbol, of those that are linked
    types: set[str] = field(default_factory=set)  # the variants that the latest run is expected to call
    unneeded: Collection[str] = ()  # and the folders, modules and kernels that it is not
    cores: set[int] = field(default_factory=set)  # those of the job's ranks on this node
    is_quiet: bool = False
    has_builder: bool = True  # until it fails
    # Contexts to enter while a kernel is linked or compiled. The budget's keeps that out of its count.
    while_loading: list[Callable[[], AbstractContextManager[None]]] = field(default_factory=list)
    lock: threading.Lock = field(default_factory=threading.Lock)  # one thread links at a time


process = Process()
# A fork may come while another thread holds the lock, and nobody would release the child's copy.
os.register_at_fork(after_in_child=lambda: setattr(process, "lock", threading.Lock()))


def register(symbols: Iterable[str], source: Path) -> None:
    process.sources |= dict.fromkeys(symbols, digest_of(source))


def expect(stored: np.dtype[Any], unneeded: Collection[str]) -> None:
    """If a kernel has to be compiled, so are all that points of this type call, but the `unneeded` ones."""
    process.types = {stored.str[1:], "f4" if np.can_cast(stored, np.float32) else "f8"}
    process.unneeded = unneeded


def address(symbol: str) -> int:
    """Of a kernel's entry in this process."""
    with process.lock, ExitStack() as stack:
        if symbol not in process.addresses:
            for context in process.while_loading:
                stack.enter_context(context())
            process.addresses[symbol] = _from_cache(symbol) or _from_numba(symbol)
        return process.addresses[symbol]


def link(symbol: str, code: bytes) -> int:
    """Load an object file into this process. Returns the address of `symbol`."""
    linker = _linker()
    linker.add_object_file(llvm.ObjectFileRef.from_data(code))
    linker.finalize_object()
    found = linker.get_function_address(symbol)
    if not found:
        raise LookupError(f"{symbol} is not in its object file")
    return found


def file_name(symbol: str) -> str:
    """In the cache. It changes with anything that could change the code."""
    target = (llvm.get_process_triple(), _processor(), is_public_path_forced(), checks_bounds())
    key = hashlib.sha256(process.sources[symbol] + repr(target).encode())
    return f"{symbol.removeprefix('mpimst.').rstrip('.')}-{key.hexdigest()[:20]}.bin"


def missing(symbols: Iterable[str]) -> list[str]:
    return [symbol for symbol in symbols if files.read(file_name(symbol)) is None]


def is_public_path_forced() -> bool:
    """For the tests of what other versions of Numba run: see `patches`."""
    return bool(os.environ.get("_MPIMST_PUBLIC_NUMBA"))


def checks_bounds() -> bool:
    """For tests and debugging: an index out of bounds in a kernel then ends the process, with SIGILL or SIGTRAP."""
    return bool(os.environ.get("_MPIMST_CHECK_BOUNDS"))


def count_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def target_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name, features = _processor()
    return llvm.Target.from_default_triple().create_target_machine(name, features, opt=3, jit=True)


def has_feature(name: str) -> bool:
    return f"+{name}" in _processor()[1].split(",")


@cache
def _processor() -> tuple[str, str]:
    """Its name, and its features in the form "+avx2,-avx512f"."""
    if os.environ.get("_MPIMST_PLAIN_PROCESSOR"):  # for the tests of what other processors run
        return "generic", ""
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list the features on every system
        return llvm.get_host_cpu_name(), ""


@cache
def _linker() -> Any:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())


def _from_cache(symbol: str) -> int | None:
    code = files.read(file_name(symbol))
    if code is None and process.has_builder:
        _build(symbol)
        code = files.read(file_name(symbol))
        process.has_builder = code is not None
    with suppress(Exception):  # whatever another llvmlite raises
        return link(symbol, code) if code else None
    return None


def _build(symbol: str) -> None:
    """Of the ranks that share a cache, one builds and the rest wait."""
    from mpimst.host.locks import Lock

    folder = files.writable_folder()
    if not folder:
        return
    lock = Lock(folder / "builder")
    with suppress(OSError):
        while not lock.take():
            time.sleep(_PAUSE)
            if not missing([symbol]):
                return
        try:
            if missing([symbol]):
                _run_builder(missing(_likely_with(symbol)))
        finally:
            lock.release()


def _run_builder(symbols: list[str]) -> None:
    import subprocess

    noun = "kernel" if len(symbols) == 1 else "kernels"
    _say(f"compiling {len(symbols)} {noun}, once for this kind of processor")
    # The builder imports what this process would.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(PACKAGE.parent), *filter(None, sys.path)])}
    command = [sys.executable, "-P", "-m", "mpimst.host.compiler.build", *symbols]
    nothing = subprocess.DEVNULL
    with subprocess.Popen(command, stdin=nothing, stdout=nothing, stderr=nothing, env=environment) as builder:
        if process.cores:  # a launcher may have bound this rank to one, and the others are idle
            os.sched_setaffinity(builder.pid, process.cores)


def _likely_with(symbol: str) -> list[str]:
    """Starting the builder takes longer than most kernels, so it is given what will be called next."""
    module, _, variant = symbol.rsplit(".", 2)

    def is_likely(other: str) -> bool:
        its_module, _, its_variant = other.rsplit(".", 2)
        package, *names = other.split(".")
        is_expected = bool(process.types) and package == "mpimst" and set(names).isdisjoint(process.unneeded)
        return its_variant in ("", variant, *process.types) and (its_module == module or is_expected)

    return list(filter(is_likely, list(process.sources)))


def _from_numba(symbol: str) -> int:
    """The last resort, if building or linking fails: Numba compiles in this process, and nothing is kept."""
    _say_builder_failed()
    try:
        from mpimst.host.compiler.entries import entry

        return entry(symbol).address
    except Exception as error:
        first_line = str(error).strip().partition("\n")[0]
        cause = f"{type(error).__name__}: {first_line}"
        raise MpimstError(f"the kernels cannot be compiled ({cause}). {_DETAILS}") from error


@cache
def _say_builder_failed() -> None:
    _say(f"the kernels cannot be cached or linked, so Numba compiles them in every run. {_DETAILS}")


def _say(text: str) -> None:
    if not process.is_quiet:
        with suppress(OSError):
            print(f"mpimst: {text}", file=sys.stderr, flush=True)
