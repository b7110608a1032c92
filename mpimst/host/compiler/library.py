"""The kernels' machine code: built at the first use on each kind of processor, kept in the user's cache, and linked."""

import fcntl
import hashlib
import os
import re
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from mpimst.base.errors import BuildError

_PACKAGE = Path(__file__).parents[2]
_SEAL = hashlib.sha256().digest_size


def address(symbol: str) -> int:
    if not (found := engine().get_function_address(symbol)):
        raise LookupError(f"{symbol} was not compiled")
    return found


@cache
def engine() -> Any:
    """Link the kernels. The first call may take the time of a build, and its memory stays."""
    linker = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    linker.add_object_file(llvm.ObjectFileRef.from_data(_machine_code()))
    linker.finalize_object()
    return linker


def target_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name, features = _processor()
    return llvm.Target.from_default_triple().create_target_machine(name, features, opt=3, jit=True)


def kernel_files() -> list[Path]:
    return sorted(_PACKAGE.glob("*/*_loops.py"))


def is_built() -> bool:
    return _read(_cache_file()) is not None


def has_feature(name: str) -> bool:
    return f"+{name}" in _processor()[1].split(",")


@cache
def _processor() -> tuple[str, str]:
    if os.environ.get("_MPIMST_PLAIN_PROCESSOR"):  # for the tests of what other processors run
        return "generic", ""
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list the features on every system
        return llvm.get_host_cpu_name(), ""


@cache
def _cache_file() -> Path:
    key = hashlib.sha256(repr((llvmlite.__version__, llvm.get_process_triple(), _processor())).encode())
    for source in [*sorted(Path(__file__).parent.glob("*.py")), *kernel_files()]:
        key.update(source.read_bytes())
    folder = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (this never raises)
    return Path(folder, "mpimst", f"kernels-{key.hexdigest()[:20]}.bin")


def _machine_code() -> bytes:
    """Of the ranks that share a cache, one builds and the rest wait. Without a writable cache, each builds."""
    path = _cache_file()
    code = _read(path)
    if code is None and path.is_absolute():
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            with (path.parent / "lock").open("a") as lock:
                with suppress(OSError):  # some network file systems have no locks
                    fcntl.flock(lock, fcntl.LOCK_EX)
                if (code := _read(path)) is None:
                    _write(path, code := _build())
    return code or _build()


def _read(path: Path) -> bytes | None:
    """None unless the file is whole: damaged code would crash the linker."""
    with suppress(OSError):
        data = path.read_bytes()
        if hashlib.sha256(data[_SEAL:]).digest() == data[:_SEAL]:
            return data[_SEAL:]
    return None


def _write(path: Path, code: bytes) -> None:
    aside = path.with_suffix(f".{os.urandom(6).hex()}")
    try:
        aside.write_bytes(hashlib.sha256(code).digest() + code)
        aside.replace(path)
    finally:
        aside.unlink(missing_ok=True)


def _build() -> bytes:
    import subprocess

    # The builder imports what this process would, and none of the user's settings for Numba.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    environment["PYTHONPATH"] = os.pathsep.join([str(_PACKAGE.parent), *filter(None, sys.path)])
    command = [sys.executable, "-P", "-m", "mpimst.host.compiler.build"]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, env=environment, check=False)
    if done.returncode:
        cause = re.findall(r"^[\w.]*Error: .*", done.stderr.decode(errors="replace"), re.MULTILINE)[-1:]
        cause = cause or [f"exit code {done.returncode}"]
        raise BuildError(f"the kernels cannot be compiled ({cause[0]}). For details, run: {' '.join(command)}")
    return done.stdout
