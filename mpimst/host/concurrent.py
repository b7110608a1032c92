"""What the runs inside a user's program must share, when its threads overlap or it forks: BLAS, MPI and the memory."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from threadpoolctl import threadpool_limits

from mpimst.host.budget import Budget


class _BlasLimiter(threading.Thread):
    """Holds BLAS to one thread for the whole process, until `release`.

    It is a thread of its own because threadpoolctl lets only the thread that set a limit lift it, and the first run to
    start need not be the last to end.
    """

    def __init__(self) -> None:
        super().__init__(name="mpimst-blas", daemon=True)
        self._holding = threading.Event()
        self._done = threading.Event()
        self._limit = nullcontext()
        self.start()
        self._holding.wait()

    def run(self) -> None:
        try:
            self._limit = threadpool_limits(1, "blas")
        finally:
            self._holding.set()
        with self._limit:  # leaving it restores the earlier number of threads
            self._done.wait()

    def release(self) -> None:
        if self.is_alive():
            self._done.set()
            self.join()
        else:  # in a forked child, which has the limit but not the thread
            with self._limit:
                pass


class _ConcurrentRuns:
    """The runs that are under way in this process, in any of its threads."""

    def __init__(self) -> None:
        self._limiter: _BlasLimiter | None = None
        self.start_afresh()

    def start_afresh(self) -> None:
        """A forked child has none of its parent's other threads, so nothing would release what they held."""
        self.setting_up = threading.Lock()  # never held while waiting for another rank
        self.calling_mpi = threading.RLock()  # held for a whole run, if MPI takes calls from only one thread at a time
        self._blas_users: set[object] = set()
        self._budgets: set[Budget] = set()
        self._release_blas_if_unused()

    @contextmanager
    def one_blas_thread(self) -> Iterator[None]:
        """From when the first run starts until the last ends."""
        # A token and not a count, so that a run that ends in a forked child does not undercount the child's own.
        token = object()
        try:
            with self.setting_up:
                self._blas_users.add(token)
                if self._limiter is None:
                    self._limiter = _BlasLimiter()
            with threadpool_limits(1, "blas"):  # for the libraries that have a limit for each thread
                yield
        finally:
            with self.setting_up:
                self._blas_users.discard(token)
                self._release_blas_if_unused()

    def _release_blas_if_unused(self) -> None:
        if self._limiter and not self._blas_users:
            limiter = self._limiter
            self._limiter = None
            limiter.release()

    @contextmanager
    def sharing_memory(self, budget: Budget) -> Iterator[None]:
        """Only the whole process can be measured, so runs that overlap allow for each other's budgets."""
        with self.setting_up:
            for other in self._budgets:
                other.of_other_runs += budget.limit
                budget.of_other_runs += other.limit
            self._budgets.add(budget)
        try:
            yield
        finally:
            with self.setting_up:
                self._budgets.discard(budget)


concurrent_runs = _ConcurrentRuns()
os.register_at_fork(after_in_child=concurrent_runs.start_afresh)
