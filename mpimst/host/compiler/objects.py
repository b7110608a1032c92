"""A kernel as an object file. This reaches into Numba, so only the builder's process imports it."""

import ctypes
import re
import sys
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core.codegen import JITCodeLibrary, JITCPUCodegen

from mpimst.host.compiler.entries import entry
from mpimst.host.compiler.library import target_machine

_RUNTIME = ("numba_", "NRT_", "Py", "_Py")  # what Numba calls to raise or to free, which no kernel does
_COUNTING = re.compile(r"call void @NRT_(in|de)cref\(.*")  # of references, and a kernel's arrays have no owner
_PROCESS = ctypes.CDLL(None)


def take_over_numba() -> None:
    """From now on Numba only translates. It would optimise and emit each function again inside every caller."""
    sys.modules["scipy"] = None  # type: ignore[assignment]  # Numba would load it, for nothing
    JITCodeLibrary._optimize_functions = lambda library, module: None
    JITCodeLibrary._optimize_final_module = lambda library: None
    JITCodeLibrary._finalize_final_module = lambda library: setattr(library, "_finalized", True)
    JITCodeLibrary.get_pointer_to_function = lambda library, name: library._ensure_finalized() or 1  # nothing runs here
    JITCPUCodegen.set_env = lambda codegen, name, environment: None
    numba.njit("i8(i8)")(lambda number: number)  # loads its tables, once for all workers


def object_code(symbol: str) -> bytes:
    function, machine = entry(symbol), target_machine()
    module = llvm.parse_assembly(_COUNTING.sub("", function.inspect_llvm()))
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.get_function(function.native_name).name = symbol
    runtime = [found.name for found in module.functions if found.is_declaration and found.name.startswith(_RUNTIME)]
    traps = [f'define void @"{name}"() {{ call void @llvm.trap() unreachable }}' for name in runtime]
    module.link_in(llvm.parse_assembly("\n".join(["declare void @llvm.trap()", *traps])))
    for other in (*module.functions, *module.global_variables):
        if not other.is_declaration and other.name != symbol:
            other.linkage = "internal"
    _optimise(module, machine)
    for called in module.functions:
        if called.is_declaration and not called.name.startswith("llvm.") and not hasattr(_PROCESS, called.name):
            raise LookupError(f"{symbol} calls {called.name}, which a rank does not have")
    return machine.emit_object(module)


def _optimise(module: Any, machine: Any) -> None:
    tuning = llvm.create_pipeline_tuning_options(speed_level=3)
    tuning.loop_vectorization, tuning.slp_vectorization = True, False
    builder = llvm.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)
