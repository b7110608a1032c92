"""Compile kernels into the cache, on all cores: those whose symbols are the arguments, or else all."""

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
from mpimst.host.compiler.entries import declared
from mpimst.host.compiler.objects import object_code, take_over_numba
from mpimst.host.compiler.sources import PACKAGE

_MOST_WORKERS = 8  # each takes some 100 MiB, and more would only wait for the largest kernel


def main(symbols: list[str]) -> None:
    symbols = sorted(symbols or _all_missing(), key=lambda symbol: -_size(declared(symbol)[0].function))
    if not symbols:
        return
    take_over_numba()
    gc.freeze()
    workers = min(library.count_cores(), len(symbols), _MOST_WORKERS)
    with ProcessPoolExecutor(workers, multiprocessing.get_context("fork"), _end_with, (os.getpid(),)) as pool:
        list(pool.map(_build, symbols))


def _all_missing() -> list[str]:
    for path in PACKAGE.rglob("*_loops.py"):
        importlib.import_module(".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts))
    return library.missing(kernel.symbol(variant) for kernel in KERNELS for variant in kernel.variants())


def _size(function: Any) -> int:
    """Of its code with that of its helpers, as a guess at its time."""
    called = (function.__globals__.get(name) for name in function.__code__.co_names)
    return len(function.__code__.co_code) + sum(_size(one) for one in called if any(one is h for h in HELPERS))


def _end_with(parent: int) -> None:
    """A pool's worker would wait for ever once its parent is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _build(symbol: str) -> None:
    code = object_code(symbol)
    library.link(symbol, code)  # if that crashes, let it be here
    cache.write(library.file_name(symbol), code)


if __name__ == "__main__":
    gc.set_threshold(100_000)  # Numba makes many objects
    main(sys.argv[1:])
