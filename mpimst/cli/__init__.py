"""The command line: arguments, progress and exit codes."""

import gc
import os
import sys
from collections.abc import Sequence

_THREADS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def main(argv: Sequence[str] | None = None) -> int:
    # The ranks are the parallelism. BLAS reads these when NumPy is imported, so that must come later.
    os.environ.update(dict.fromkeys(_THREADS, "1"))
    gc.disable()  # the imports make many objects and no garbage
    try:
        import mpimst.mpc.world  # noqa: F401
    except (ImportError, RuntimeError) as error:
        print(
            f"mpimst: error: MPI cannot be loaded ({str(error).splitlines()[0]}). "
            "Load your cluster's MPI module, or run: pip install mpich",
            file=sys.stderr,
        )
        return 1
    from mpimst.cli.commands import dispatch

    gc.freeze()
    gc.enable()
    return dispatch(argv)
