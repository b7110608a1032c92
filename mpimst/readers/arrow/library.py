"""Loading pyarrow, and naming the file in its errors."""

import io
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from mpimst.base.errors import InputError
from mpimst.host.budget import Budget


def load(path: Path, kind: str, budget: Budget) -> None:
    try:
        with budget.starting_up():
            arrow()
    except ImportError:
        raise InputError(f"{path}: is {kind}, which needs: pip install pyarrow") from None


def load_conversions(budget: Budget) -> None:
    """What pyarrow imports to convert Python's values and to write CSV. That is pandas too, if it is installed."""
    with budget.starting_up():
        import pyarrow.csv

        pyarrow.array(["text"])


@cache
def arrow() -> Any:
    """Import it, and run it once, so that its code is part of a rank's start-up size."""
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # its own allocators reserve far more than a budget
    import pyarrow
    import pyarrow.compute
    import pyarrow.parquet

    numbers = pyarrow.Array.from_buffers(pyarrow.float32(), 4, [None, pyarrow.py_buffer(bytes(16))])
    stored = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.Table.from_arrays([numbers], ["x"]), stored)
    next(pyarrow.parquet.ParquetFile(stored, pre_buffer=False).iter_batches(use_threads=False))
    return pyarrow


@contextmanager
def decoding(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except (arrow().ArrowException, OSError, ValueError, struct.error) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{path}: is not a whole {kind} file: {cause}") from error
