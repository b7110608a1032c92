"""Compile every kernel for this processor, and write one object file to stdout. The only importer of Numba."""

import importlib
import multiprocessing
import os
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.extending import register_jitable

from mpimst.host.compiler.declare import HELPERS, KERNELS, is_bundle, notes_of
from mpimst.host.compiler.library import kernel_files, target_machine

# Sums may be regrouped, so that they vectorise. Infinities keep their meaning; a kernel must make no NaN.
_OPTIONS: dict[str, Any] = {
    "_nrt": False,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "nnan"},
    "forceinline": True,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
_RUNTIME = ("numba_", "NRT_", "Py", "_Py")  # what Numba calls to raise or to free, which no kernel does


def main() -> None:
    importlib.import_module("mpimst.host.compiler.intrinsics")
    for path in kernel_files():
        importlib.import_module(f"mpimst.{path.parent.name}.{path.stem}")
    for function in HELPERS:
        register_jitable(**_OPTIONS)(function)
    machine = target_machine()
    whole = llvm.parse_assembly("")
    whole.triple, whole.data_layout = machine.triple, str(machine.target_data)
    jobs = [(place, variant) for place, kernel in enumerate(KERNELS) for variant in kernel.variants()]
    jobs.reverse()  # the tour's kernels come last, and take the longest
    with ProcessPoolExecutor(min(os.cpu_count() or 1, 4), multiprocessing.get_context("fork")) as workers:
        for text in workers.map(_compiled, *zip(*jobs, strict=True)):
            whole.link_in(llvm.parse_assembly(text))
    runtime = [found.name for found in whole.functions if found.is_declaration and found.name.startswith(_RUNTIME)]
    traps = [f'define void @"{name}"() {{ call void @llvm.trap() unreachable }}' for name in runtime]
    whole.link_in(llvm.parse_assembly("\n".join(["declare void @llvm.trap()", *traps])))
    sys.stdout.buffer.write(machine.emit_object(whole))


def _compiled(number: int, variant: str) -> str:
    """The kernel behind a C function that takes each array as its address and its shape."""
    kernel, passed = KERNELS[number], []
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
    entry = eval(f"lambda {', '.join(flat)}: {body}", scope)
    function = numba.cfunc(numba.int64(*flat.values()), error_model="numpy")(entry)
    module = llvm.parse_assembly(function.inspect_llvm())
    module.get_function(function.native_name).name = kernel.symbol(variant)
    for other in module.functions:
        if not other.is_declaration and other.name != kernel.symbol(variant):
            other.linkage = "internal"
    return str(module)


def _bundled(taker: Any, passed: Iterator[str], scope: dict[str, Any]) -> str:
    """The arguments of a function or a NamedTuple, as source."""
    notes = notes_of(taker)
    scope |= {note.__name__: note for note in filter(is_bundle, notes)}
    return ", ".join(
        f"{note.__name__}({_bundled(note, passed, scope)})" if is_bundle(note) else next(passed) for note in notes
    )


if __name__ == "__main__":
    main()
