"""All that relies on Numba's private interface. It only makes compiling quicker, and only on tested versions.

Numba optimises each function and makes machine code of it, and does both again inside every caller. The builder wants
none of that: it takes the IR, and optimises each kernel once (`objects`). Numba has no switch to stop at the IR, so
on the versions in `TESTED_VERSIONS` the methods that go further are replaced. On any other the builder takes the
public path: Numba optimises as it does for anyone, which takes longer. Either way the kernels are cached.

NUMBA_OPT=0 is no public substitute for the patches: Numba 0.61 then makes IR that its LLVM compiles wrongly.
"""

import sys
from typing import Any

import numba

from mpimst.host.compiler.library import is_public_path_forced

# To add one: list it here, and run `scripts/test_numba VERSION`. CI runs on the last.
TESTED_VERSIONS = ("0.68.0", "0.68.1")


def may_use_private_interface() -> bool:
    return numba.__version__ in TESTED_VERSIONS and not is_public_path_forced()


def private_options() -> dict[str, Any]:
    """Options of `numba.jit` that are not documented, or none on the public path."""
    if not may_use_private_interface():
        return {}
    return {
        "_nrt": False,  # count no references, and refuse to compile a kernel that allocates
        "no_cpython_wrapper": True,  # Python never calls these functions,
        "no_cfunc_wrapper": True,  # and C calls only the entry around them
    }


def prepare_numba() -> None:
    """Patch Numba if this version allows. That cannot be undone, so only the builder calls this."""
    if may_use_private_interface():
        _stop_at_the_ir()
    # Numba loads its tables at the first compilation. Have that happen once, before the workers are forked.
    numba.njit("int64(int64)")(lambda number: number)


def _stop_at_the_ir() -> None:
    """After this nothing that Numba compiles in this process can be called."""
    from numba.core.codegen import JITCodeLibrary, JITCPUCodegen

    def do_nothing(*_: Any) -> None:
        pass

    def mark_as_finished(library: Any) -> None:
        library._finalized = True

    def dummy_address(library: Any, name: str) -> int:
        library._ensure_finalized()  # which links the callees into the library's IR
        return 1  # Numba takes 0 for a function that is missing

    JITCodeLibrary._optimize_functions = do_nothing
    JITCodeLibrary._optimize_final_module = do_nothing
    JITCodeLibrary._finalize_final_module = mark_as_finished  # the original also makes the machine code
    JITCodeLibrary.get_pointer_to_function = dummy_address
    JITCPUCodegen.set_env = do_nothing  # the original writes a pointer into that machine code

    # Numba imports SciPy if it can, for linear algebra that no kernel uses. None makes that import fail at once.
    sys.modules["scipy"] = None  # type: ignore[assignment]
