"""Compile the kernels that the cache lacks, on all cores: of those whose symbols are the arguments, or else of all."""

import gc
import importlib
import multiprocessing
import os
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from mpimst.host.compiler import cache, library
from mpimst.host.compiler.declare import HELPERS, KERNELS
from mpimst.host.compiler.sources import PACKAGE

_MOST_WORKERS = 8  # each takes some 100 MiB, and more would only wait for the largest kernel


def main(symbols: list[str]) -> None:
    for symbol in symbols:
        importlib.import_module(symbol.rsplit(".", 2)[0])  # which declares its kernels
    symbols = library.missing(symbols or all_symbols())
    if not symbols:
        return

    _configure_numba()
    from mpimst.host.compiler.entries import declared
    from mpimst.host.compiler.patches import prepare_numba

    # The largest go first, so that the workers end together.
    symbols = sorted(symbols, key=lambda symbol: _size(declared(symbol)[0].function), reverse=True)
    prepare_numba()
    gc.freeze()  # so that the workers' collectors skip all that they inherit
    with ProcessPoolExecutor(
        max_workers=min(library.count_cores(), len(symbols), _MOST_WORKERS),
        mp_context=multiprocessing.get_context("fork"),
        initializer=_end_with,
        initargs=(os.getpid(),),
    ) as pool:
        list(pool.map(_build, symbols))  # reading the results raises a worker's error


def all_symbols() -> list[str]:
    """Of every variant of every kernel in the package."""
    for path in PACKAGE.rglob("*_loops.py"):
        importlib.import_module(".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts))
    return [kernel.symbol(variant) for kernel in KERNELS for variant in kernel.variants()]


def _configure_numba() -> None:
    """Before Numba is imported. The user's settings are for the user's code, and no part of a cached file's name."""
    for name in list(os.environ):
        if name.startswith("NUMBA_"):
            del os.environ[name]
    os.environ["NUMBA_DISABLE_INTEL_SVML"] = "1"  # a library of vector functions, which a rank does not load


def _size(function: Any) -> int:
    """The bytecode of a function and of its helpers, as a guess at the time that it takes to compile."""
    size = len(function.__code__.co_code)
    for name in function.__code__.co_names:
        named = function.__globals__.get(name)
        if any(named is helper for helper in HELPERS):
            size += _size(named)
    return size


def _end_with(parent: int) -> None:
    """A pool's worker would wait for ever once its parent is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _build(symbol: str) -> None:
    from mpimst.host.compiler.objects import object_code

    code = object_code(symbol)
    library.link(symbol, code)  # if that crashes, let it be here
    cache.write(library.file_name(symbol), code)


if __name__ == "__main__":
    gc.set_threshold(100_000)  # Numba makes many objects
    main(sys.argv[1:])
