"""How far a long stage has come, saved as it goes, so that a time slot shorter than the stage is not lost."""

import time
from collections.abc import Callable

from mpimst.mpc.distributed import Distributed
from mpimst.store.checkpoint import Checkpoints, State
from mpimst.store.result import checksum

# Seconds between saves.
LEAST_PAUSE = 2.0
MOST_PAUSE = 120.0
_PAUSE_OVER_SAVE = 50  # so that saving takes 2% of the time


class StageCheckpoint:
    """Two checkpoints that are written alternately, so that a kill during one leaves the other.

    order: the input row at each position. A saved state counts only for points in the same order.
    Without `checkpoints`, nothing is saved or found.
    """

    def __init__(
        self, checkpoints: Checkpoints | None = None, name: str = "", order: Distributed | None = None
    ) -> None:
        self._checkpoints = checkpoints
        self._order = order
        self._names = [f"within-{name}-a", f"within-{name}-b"]
        self._serial = 0  # the number of the next save
        self._due = 0.0  # its time, by the monotonic clock

    def open(self) -> State | None:
        """Begin the stage. Returns an even share of the latest state that is whole."""
        self._due = time.monotonic() + LEAST_PAUSE
        checkpoints = self._checkpoints
        if checkpoints is None:
            return None
        found = [checkpoints.read(name) for name in self._names if checkpoints.has(name)]
        usable = [state for state in found if state and state.values["order"] == self._order_checksum()]
        if not usable:
            return None
        latest = max(usable, key=lambda state: state.values["serial"])
        self._serial = latest.values["serial"] + 1
        checkpoints.machine.ledger.note("going on from within the stage", routine=False)
        return latest

    def mark(self, state: Callable[[], State]) -> None:
        """Save the state, if that is due or a signal has come. One round, and three more to save."""
        checkpoints = self._checkpoints
        if checkpoints is None or not checkpoints.are_kept:
            return
        machine = checkpoints.machine
        is_stopping = bool(machine.signals)
        began = time.monotonic()
        with machine.unstoppable():
            if not machine.any(is_stopping or began >= self._due):
                return
            arrays, values = state()
            values = values | {"serial": self._serial, "order": self._order_checksum()}
            checkpoints.write(self._names[self._serial % 2], State(arrays, values))
            self._serial += 1
            pause = _PAUSE_OVER_SAVE * (time.monotonic() - began)
            self._due = time.monotonic() + min(max(pause, LEAST_PAUSE), MOST_PAUSE)

    def _order_checksum(self) -> str:
        return "" if self._order is None else checksum(self._order.machine, self._order.local)


NO_STAGE_CHECKPOINT = StageCheckpoint()
