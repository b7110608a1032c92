"""A kernel's entry: the C function around it, which takes each array as its address and its shape.

For `def scale(rows: Float64s2D, factor: float) -> None` the entry is

    def entry(a0, a0_0, a0_1, a1):
        kernel(carray(a0, (a0_0, a0_1,)), a1)
        return 0

Numba compiles only functions with a fixed list of arguments, so this source is written out for each kernel.
"""

import importlib
from collections.abc import Iterator
from functools import cache
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

from mpimst.host.compiler import intrinsics  # noqa: F401 (it defines the vectors for Numba)
from mpimst.host.compiler.declare import HELPERS, KERNELS, Kernel, annotations_of, is_named_tuple
from mpimst.host.compiler.library import checks_bounds
from mpimst.host.compiler.patches import private_options

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",  # a division by zero does not raise
    # Sums may be regrouped, so that they vectorise. Infinities keep their meaning; a kernel must make no NaN.
    "fastmath": {"reassoc", "contract", "nsz", "nnan"},
    "forceinline": True,
}


def declared(symbol: str) -> tuple[Kernel, str]:
    """The kernel and the variant that a symbol names."""
    module, _, variant = symbol.rsplit(".", 2)
    importlib.import_module(module)
    # From the end, since a module that is reloaded declares its kernels again.
    kernel = next(kernel for kernel in reversed(KERNELS) if kernel.symbol(variant) == symbol)
    return kernel, variant


@cache  # the machine code lives only as long as the result
def entry(symbol: str) -> Any:
    """The entry of the kernel that a symbol names, as a `numba.cfunc`."""
    kernel, variant = declared(symbol)
    for function in (*HELPERS, kernel.function):
        _register(function)
    parameters, values = _parameters(kernel, variant)
    scope = {"carray": numba.carray, "kernel": kernel.function}
    call = f"kernel({_regrouped(kernel.function, iter(values), scope)})"
    returns_nothing = kernel.function.__annotations__["return"] is None
    body = f"{call}; return 0" if returns_nothing else f"return {call}"
    exec(f"def entry({', '.join(parameters)}): {body}", scope)
    signature = numba.int64(*parameters.values())
    return numba.cfunc(signature, error_model="numpy")(scope["entry"])


@cache
def _register(function: Any) -> None:
    """Let compiled code call this function."""
    register_jitable(boundscheck=checks_bounds(), **_OPTIONS, **private_options())(function)


def _parameters(kernel: Kernel, variant: str) -> tuple[dict[str, Any], list[str]]:
    """The entry's parameters with their Numba types, and the source of each array or number that it makes of them."""
    parameters = {}
    values = []
    for index, argument in enumerate(kernel.arguments):
        name = f"a{index}"
        code = argument.type_in(variant)
        element = numba.from_dtype(np.dtype("u2" if code == "f2" else code))  # Numba has no float16
        if argument.dimensions:
            shape = [f"{name}_{axis}" for axis in range(argument.dimensions)]
            parameters[name] = numba.types.CPointer(element)
            parameters |= dict.fromkeys(shape, numba.int64)
            values.append(f"carray({name}, ({', '.join(shape)},))")
        else:
            parameters[name] = element
            values.append(name)
    return parameters, values


def _regrouped(callee: Any, values: Iterator[str], scope: dict[str, Any]) -> str:
    """The source of the arguments of a function or a NamedTuple. Adds the NamedTuples that it names to `scope`."""
    arguments = []
    for annotation in annotations_of(callee):
        if is_named_tuple(annotation):
            scope[annotation.__name__] = annotation
            arguments.append(f"{annotation.__name__}({_regrouped(annotation, values, scope)})")
        else:
            arguments.append(next(values))
    return ", ".join(arguments)
