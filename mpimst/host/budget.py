"""One rank's memory: what it uses, what it may use, and the operating system's limit that holds it to that."""

import ctypes
import mmap
import os
import resource
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple
from weakref import WeakSet

import numpy as np

from mpimst.base.units import KIB, MIB
from mpimst.host.compiler.library import process

# MPI allocates inside a collective, and crashes if it cannot.
MPI_HEADROOM = 4 * MIB
LEAST_BATCH_BYTES = 2 * MIB
MOST_BATCH_BYTES = 256 * MIB
BATCHES_AT_ONCE = 3  # one is received, one is sent, and one is left for slack

_LINUX = Path("/proc/self/statm").exists()
_STATUS = Path("/proc/self/status")
_UNLIMITED = 2**62
# Parameters of glibc's mallopt.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3


def uncounted(ranks: int) -> int:
    """What becomes resident in a run and is not private data, the only memory that RLIMIT_DATA counts.

    That is library code, and a shared segment of MPI's for each rank on the node, of which there are seldom over 128.
    A plan allows as much for a rank on another node, where that is room for the network's buffers.
    """
    return 5 * MIB + min(ranks, 128) * 640 * KIB


def batch_size(limit: int, committed: int) -> int:
    """Bytes that one batch of work may receive."""
    return min(LEAST_BATCH_BYTES + max(limit - committed, 0) // BATCHES_AT_ONCE, MOST_BATCH_BYTES)


def budget_for_batch(batch: int, committed: int) -> int:
    return committed + BATCHES_AT_ONCE * max(batch - LEAST_BATCH_BYTES, 0)


class Budget:
    """`limit` bytes above the size that the process has when this object is made."""

    def __init__(self, limit: int, ranks_on_node: int) -> None:
        self.limit = limit
        self._uncounted = uncounted(ranks_on_node)
        self.committed = 0  # what the run needs with the least batches; the rest makes them larger
        self._batch_divisor = 1
        self._is_allocator_tuned = False  # in a user's program it never is
        self.of_other_runs = 0  # the budgets of other threads' runs, whose memory the process's size includes
        self._outer_limits: tuple[int, int] | None = None  # RLIMIT_DATA as it was, while the budget is enforced
        self._earlier_peak = 0  # before code was last loaded
        self._highest_seen = 0  # the resident size, at any round
        _warm_up_blas()
        self._data_at_start = _sizes().data
        self._free_at_start = _free_in_heap()
        self.reset_peak()
        self._resident_at_start = self._peak_resident_size()
        _of_thread.budgets.add(self)

    @property
    def batch_bytes(self) -> int:
        return batch_size(self.limit, self.committed) // self._batch_divisor

    @contextmanager
    def halved_batches(self) -> Iterator[None]:
        """For work that needs some of the batches' room for other things."""
        self._batch_divisor = 2
        try:
            yield
        finally:
            self._batch_divisor = 1

    def need(self, size: int) -> int:
        """The budget that it would take to allocate `size` more bytes and then run a round."""
        data, resident = _sizes()
        self._highest_seen = max(self._highest_seen, resident)
        grown = data - self._data_at_start
        grown_by_others = min(self.of_other_runs, max(grown, 0))  # at most
        return grown - grown_by_others + size + MPI_HEADROOM + self._uncounted

    def reclaim(self) -> int:
        """Have the allocator give back the pages of freed blocks. Returns by how much `need` then overstates.

        In a user's program the allocator keeps its own settings, under which such blocks may be a quarter of the
        budget. They still count to RLIMIT_DATA, so where that is set nothing is gained.
        """
        if self._outer_limits is not None:
            return 0
        with suppress(AttributeError):  # another C library
            ctypes.CDLL(None).malloc_trim(0)
        return max(_free_in_heap() - self._free_at_start, 0)

    def peak(self) -> int:
        """The highest resident size since `reset_peak`, above that at the start."""
        peak = max(self._peak_resident_size() - self._resident_at_start, self._earlier_peak)
        if peak <= self.limit:
            return peak
        # Put the excess down to other runs, as far as their budgets go.
        return max(self.limit, peak - self.of_other_runs)

    def reset_peak(self) -> None:
        self._earlier_peak = 0
        self._highest_seen = 0
        with suppress(OSError):  # where this fails, a peak is the highest since the process began
            Path("/proc/self/clear_refs").write_text("5")  # Linux's code for resetting VmHWM

    @contextmanager
    def enforced(self) -> Iterator[None]:
        """Inside, an allocation past the budget raises MemoryError. Linux only; elsewhere this does nothing."""
        self._outer_limits = resource.getrlimit(resource.RLIMIT_DATA) if _LINUX else None
        self._set_data_limit(self.limit)
        try:
            yield
        finally:
            self._set_data_limit(_UNLIMITED)
            self._outer_limits = None

    @contextmanager
    def suspended(self, room: int = 64 * MIB) -> Iterator[None]:
        """Inside, a tiny budget has at least `room` bytes: enough to find out what the run would need."""
        limit = self.limit
        self.limit = max(limit, self._uncounted + room)
        self._set_data_limit(self.limit)
        try:
            yield
        finally:
            self.limit = limit
            self._set_data_limit(limit)

    @contextmanager
    def starting_up(self) -> Iterator[None]:
        """What is loaded inside is code that only some runs need. It counts to the start-up size."""
        before = _sizes()
        peak = self.peak()
        self._set_data_limit(_UNLIMITED)
        try:
            yield
        finally:
            after = _sizes()
            self._data_at_start += after.data - before.data
            self._resident_at_start += after.resident - before.resident
            self.reset_peak()
            self._earlier_peak = peak
            self._set_data_limit(self.limit)

    def _peak_resident_size(self) -> int:
        """Where the system keeps no record, as under gVisor, the highest that a round has seen."""
        return _recorded_peak() or max(self._highest_seen, _sizes().resident)

    def _set_data_limit(self, limit: int) -> None:
        """Set RLIMIT_DATA for that budget, if it is enforced; never above the limits that the process came with."""
        if self._outer_limits is None:
            return
        soft, hard = self._outer_limits
        if limit < _UNLIMITED:
            wanted = self._data_at_start + max(limit - self._uncounted, 8 * MIB)  # MPI needs some room in any case
            finite = [bound for bound in (soft, hard) if bound != resource.RLIM_INFINITY]
            soft = min([wanted, *finite])
        resource.setrlimit(resource.RLIMIT_DATA, (soft, hard))

    def commit(self, need: int, is_tight: bool) -> None:
        """State the run's `need` with the least batches. is_tight: whether its work will take all that is free."""
        self.committed = need
        if self._is_allocator_tuned and not is_tight:
            self.tune_allocator(spare=self.limit - need - BATCHES_AT_ONCE * self.batch_bytes)

    def tune_allocator(self, spare: int = 0) -> None:
        """Have glibc return freed blocks that are large beside the budget, and reuse the rest. This is for good.

        New pages cost up to a tenth of a run. So larger blocks are reused if there are `spare` bytes for the holes.
        """
        self._is_allocator_tuned = True
        threshold = min(max(self.limit // 256, spare // 32, 128 * KIB), MOST_BATCH_BYTES)
        with suppress(AttributeError):  # another C library
            mallopt = ctypes.CDLL(None).mallopt
            if not mallopt(_M_MMAP_THRESHOLD, threshold):  # older versions stop at this
                mallopt(_M_MMAP_THRESHOLD, min(threshold, 32 * MIB))
            mallopt(_M_TRIM_THRESHOLD, 4 * threshold)


class _OfThread(threading.local):
    def __init__(self) -> None:
        self.budgets: WeakSet[Budget] = WeakSet()


@contextmanager
def _loading_a_kernel() -> Iterator[None]:
    """That can happen at any call, and LLVM ends the process if it cannot allocate."""
    with ExitStack() as stack:
        for budget in list(_of_thread.budgets):
            stack.enter_context(budget.starting_up())
        yield


_of_thread = _OfThread()
process.while_loading.append(_loading_a_kernel)


def _warm_up_blas() -> None:
    """OpenBLAS maps its buffer at the first large product, and exits the process if it cannot."""
    for dtype in (np.float32, np.float64):
        square = np.ones((256, 256), dtype)
        np.matmul(square, square.copy())


class _HeapCounts(ctypes.Structure):
    """glibc's `struct mallinfo2`."""

    _fields_ = (("others", ctypes.c_size_t * 8), ("free_bytes", ctypes.c_size_t), ("at_the_top", ctypes.c_size_t))


def _free_in_heap() -> int:
    """The bytes of freed blocks that the allocator keeps; 0 if it cannot say."""
    with suppress(AttributeError):
        mallinfo = ctypes.CDLL(None).mallinfo2
        mallinfo.restype = _HeapCounts
        return int(mallinfo().free_bytes)
    return 0


class _Sizes(NamedTuple):
    data: int  # bytes of private data, touched or not
    resident: int


def _sizes() -> _Sizes:
    if not _LINUX:
        return _Sizes(data=0, resident=_recorded_peak())
    _, resident_pages, _, _, _, data_pages, *_ = os.pread(_statm(os.getpid()), 256, 0).split()
    return _Sizes(int(data_pages) * mmap.PAGESIZE, int(resident_pages) * mmap.PAGESIZE)


@cache
def _statm(process: int) -> int:
    """Kept open, since every round reads it. A forked child needs its own: the one it inherits shows its parent."""
    return os.open("/proc/self/statm", os.O_RDONLY)


def _recorded_peak() -> int:
    if _LINUX:  # not ru_maxrss, which starts from the launcher's own size
        with suppress(OSError, IndexError):
            return int(_STATUS.read_bytes().split(b"VmHWM:")[1].split()[0]) * KIB
        return 0
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else KIB)
