"""Turn a kernel into an object file that a rank can run without Numba. Only the builder's process imports this.

Numba translates the kernel into LLVM's intermediate representation (IR). That IR is meant for the process that made
it: it calls Numba's runtime library and Python's C API. `object_code` cuts those ties, and has LLVM make machine code
of what is left. The result exports one C function (see `entries`) and needs only the C library.

This file uses only the documented interfaces of Numba and llvmlite. What relies on private ones is in `patches`.
"""

import ctypes
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir

from mpimst.host.compiler.entries import entry
from mpimst.host.compiler.library import target_machine
from mpimst.host.compiler.patches import may_use_private_interface

# Numba counts the references to an array's memory with these two functions of its runtime (NRT).
_REFERENCE_COUNTERS = ("NRT_incref", "NRT_decref")

# How the names begin in the rest of Numba's runtime, and in Python's C API.
_RUNTIME_PREFIXES = ("numba_", "NRT_", "Py", "_Py")


def object_code(symbol: str) -> bytes:
    """The bytes of an object file for this processor, whose one exported function is named `symbol`.

    symbol: a kernel's module, name and element type, such as "mpimst.geometry.distances_loops.measure.f4".
    Raises LookupError if the code would call a function that a rank does not have.
    """
    machine = target_machine()  # LLVM's description of the processor
    module = _translate(symbol, machine)
    _replace_runtime(module)
    _export_only(module, symbol)
    _optimise(module, machine)
    _require_linkable(module, symbol)
    return machine.emit_object(module)


def _translate(symbol: str, machine: Any) -> Any:
    """An LLVM module with the kernel's C function, named `symbol`, and every helper that it calls."""
    c_function = entry(symbol)
    module = llvm.parse_assembly(c_function.inspect_llvm())
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    # Numba's own name for it has a counter in it, so a rank could not know what to look up.
    module.get_function(c_function.native_name).name = symbol
    return module


def _replace_runtime(module: Any) -> None:
    """Link stubs into the module, in place of the functions of Numba's runtime and of Python that it calls."""
    stubs = ir.Module()

    # A kernel's arrays belong to its caller, so there are no references to count. Numba's counters are weak
    # definitions, which these empty ones override. Inlining them then removes every call.
    for name in _REFERENCE_COUNTERS:
        counter = _new_function(stubs, name, [ir.IntType(8).as_pointer()])
        counter.attributes.add("alwaysinline")
        ir.IRBuilder(counter.append_basic_block()).ret_void()

    # The others allocate, free or report an exception. A correct kernel does none of that, so each becomes a stub that
    # ends the process, which is also how a failed bounds check shows. A stub reads no arguments, so it declares none.
    trap = _new_function(stubs, "llvm.trap", [])  # an illegal instruction
    for name in _undefined_functions(module):
        if name.startswith(_RUNTIME_PREFIXES) and name not in _REFERENCE_COUNTERS:
            body = ir.IRBuilder(_new_function(stubs, name, []).append_basic_block())
            body.call(trap, [])
            body.unreachable()

    module.link_in(llvm.parse_assembly(str(stubs)))


def _new_function(module: Any, name: str, argument_types: list[Any]) -> Any:
    """Declare a function that returns nothing. It becomes a definition once it is given a block of code."""
    return ir.Function(module, ir.FunctionType(ir.VoidType(), argument_types), name)


def _undefined_functions(module: Any) -> list[str]:
    """The names of the functions that the module declares, and expects to find elsewhere."""
    return [function.name for function in module.functions if function.is_declaration]


def _export_only(module: Any, symbol: str) -> None:
    """Make all else internal, like `static` in C.

    The optimiser may then drop a helper once it is inlined. And a rank links many kernels into one process, where
    their copies of one helper would otherwise clash.
    """
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != symbol:
            value.linkage = "internal"


def _optimise(module: Any, machine: Any) -> None:
    """Run LLVM's optimiser over the module, in place."""
    # A patched Numba has optimised nothing. Any other has, and then only the stubs and the unused functions are left
    # to clear away: to unroll its loops a second time would only make them larger.
    is_unoptimised = may_use_private_interface()
    tuning = llvm.create_pipeline_tuning_options(speed_level=3 if is_unoptimised else 1)  # as in -O3 and -O1
    tuning.loop_unrolling = is_unoptimised
    tuning.loop_interleaving = is_unoptimised
    tuning.loop_vectorization = is_unoptimised
    tuning.slp_vectorization = False  # of straight-line code; Numba leaves it off too
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)


def _require_linkable(module: Any, symbol: str) -> None:
    """Refuse code that calls an unknown function: a rank's linker would crash on it, and not raise."""
    # The libraries that Python loads globally, such as libc and libm, which are the same in a rank. Numba's
    # extension modules are not among them.
    global_libraries = ctypes.CDLL(None)
    for name in _undefined_functions(module):
        is_instruction = name.startswith("llvm.")  # an intrinsic, which LLVM itself turns into code
        if not is_instruction and not hasattr(global_libraries, name):
            raise LookupError(f"{symbol} calls {name}, which a rank does not have")
