"""The command line: arguments, progress and exit codes."""

import gc
import os
import signal
import sys
from collections.abc import Sequence

from mpimst.base.errors import MpimstError
from mpimst.cli.arguments import ranks_to_start
from mpimst.host.environment import may_start_ranks
from mpimst.host.launch import join, launch, speaks_for_all

_THREADS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def main(argv: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if argv is None else argv)
    # The ranks are the parallelism. BLAS reads these when NumPy is imported, so that must come later.
    os.environ.update(dict.fromkeys(_THREADS, "1"))
    gc.disable()  # the imports make many objects and no garbage
    caught: list[str] = []
    try:
        ranks = ranks_to_start(arguments)
        if ranks > 1 and may_start_ranks():
            launch(ranks, arguments)
        _catch_signals(arguments, caught)
        join(from_any_thread=False)
    except MpimstError as error:
        if speaks_for_all():  # MPI has not started, so every process meets this error alone
            print(f"mpimst: error: {error}", file=sys.stderr)
        return error.exit_code
    _catch_signals(arguments, caught)  # again, since MPICH has taken USR1 for itself
    from mpimst.cli.commands import dispatch

    gc.freeze()
    gc.enable()
    return dispatch(arguments, caught)


def _catch_signals(arguments: list[str], caught: list[str]) -> None:
    """Have their names added to `caught`, so that a run stops at its next round."""
    if arguments[:1] != ["run"]:  # other commands have nothing to lose
        return
    for stop in (signal.SIGUSR1, signal.SIGTERM):
        signal.signal(stop, lambda number, _: caught.append(signal.Signals(number).name))
