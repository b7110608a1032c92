"""The command line with the smallest batches, and with each stage's peak measured by tracemalloc.

    mpiexec -n P python traced.py COMMAND ...

Each rank adds a line of JSON to the output: `peaks`, in bytes by stage, and `committed`, which is what the command
stated that it needs with the smallest batches. The resident sizes in a manifest would not do for a test: they include
whatever the allocator happens to keep, and only `run` writes them.
"""

import json
import os
import sys
import tracemalloc
from contextlib import contextmanager

from mpimst import cli
from mpimst.host.budget import LEAST_BATCH_BYTES, Budget
from mpimst.mpc.machine import Machine

report = {"peaks": {}, "committed": 0}
untraced_stage = Machine.stage


@contextmanager
def traced_stage(machine, name):
    if not tracemalloc.is_tracing():  # not before the first stage, so that imports do not count
        tracemalloc.start()
    tracemalloc.reset_peak()
    with untraced_stage(machine, name):
        yield
    peak = tracemalloc.get_traced_memory()[1]
    report["peaks"][name] = max(peak, report["peaks"].get(name, 0))
    report["committed"] = machine.budget.committed
    if name == "report":  # the drawing that follows counts to the start-up size, and is slow to trace
        tracemalloc.stop()


if __name__ == "__main__":
    Machine.stage = traced_stage
    Budget.batch_bytes = LEAST_BATCH_BYTES
    code = cli.main()
    sys.stdout.flush()
    os.write(1, f"\n{json.dumps(report)}\n".encode())  # in one piece, or the ranks' lines could mix
    sys.exit(code)
