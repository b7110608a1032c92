"""A kernel as a C function, by Numba's ordinary compilation."""

import importlib
from collections.abc import Iterator
from functools import cache
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

from mpimst.host.compiler import intrinsics  # noqa: F401 (it defines the vectors for Numba)
from mpimst.host.compiler.declare import HELPERS, KERNELS, Kernel, is_bundle, notes_of

# Sums may be regrouped, so that they vectorise. Infinities keep their meaning; a kernel must make no NaN.
_OPTIONS: dict[str, Any] = {
    "_nrt": False,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "nnan"},
    "forceinline": True,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}


def declared(symbol: str) -> tuple[Kernel, str]:
    """The kernel and the variant that a symbol names."""
    module, _, variant = symbol.rsplit(".", 2)
    importlib.import_module(module)
    return next(kernel for kernel in reversed(KERNELS) if kernel.symbol(variant) == symbol), variant


@cache  # the code lives as long as the result
def entry(symbol: str) -> Any:
    """The kernel behind a C function that takes each array as its address and its shape."""
    (kernel, variant), passed = declared(symbol), []
    for function in HELPERS:
        _register(function)
    flat: dict[str, Any] = {}
    for place, (dimensions, types) in enumerate(kernel.arguments):
        code, name = variant if len(types) > 1 else types[0], f"a{place}"
        kind = numba.from_dtype(np.dtype("u2" if code == "f2" else code))  # Numba has no float16
        shape = [f"{name}_{axis}" for axis in range(dimensions)]
        flat |= {name: numba.types.CPointer(kind) if dimensions else kind} | dict.fromkeys(shape, numba.int64)
        passed.append(f"carray({name}, ({', '.join(shape)},))" if dimensions else name)
    scope = {"carray": numba.carray, "kernel": numba.njit(**_OPTIONS)(kernel.function)}
    call = f"kernel({_bundled(kernel.function, iter(passed), scope)})"
    body = call if kernel.function.__annotations__["return"] else f"({call}, 0)[1]"
    source = f"lambda {', '.join(flat)}: {body}"
    return numba.cfunc(numba.int64(*flat.values()), error_model="numpy")(eval(source, scope))


@cache
def _register(function: Any) -> None:
    register_jitable(**_OPTIONS)(function)


def _bundled(taker: Any, passed: Iterator[str], scope: dict[str, Any]) -> str:
    """The arguments of a function or a NamedTuple, as source."""
    notes = notes_of(taker)
    scope |= {note.__name__: note for note in filter(is_bundle, notes)}
    return ", ".join(
        f"{note.__name__}({_bundled(note, passed, scope)})" if is_bundle(note) else next(passed) for note in notes
    )
