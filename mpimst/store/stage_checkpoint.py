"""How far a long stage has come, saved as it goes, so that a time slot shorter than the stage is not lost."""

import time
from collections.abc import Callable

from mpimst.mpc.distributed import Distributed
from mpimst.store.checkpoint import Checkpoints, State
from mpimst.store.result import checksum

LEAST_PAUSE, MOST_PAUSE = 2.0, 120.0  # seconds between saves
_PAUSE_OVER_SAVE = 50  # so that saving takes 2% of the time


class StageCheckpoint:
    """Two checkpoints that are written in turn, so that a kill during one leaves the other.

    It counts only for points in the same `order`. Without `checkpoints`, nothing is saved or found.
    """

    def __init__(
        self, checkpoints: Checkpoints | None = None, name: str = "", order: Distributed | None = None
    ) -> None:
        self._checkpoints, self._order = checkpoints, order
        self._names, self._serial, self._due = [f"within-{name}-{turn}" for turn in "ab"], 0, 0.0

    def open(self) -> State | None:
        """Begin the stage. Returns an even share of the latest state that is whole."""
        saved, self._due = self._checkpoints, time.monotonic() + LEAST_PAUSE
        if saved is None:
            return None
        states = [state for name in self._names if saved.has(name) and (state := saved.read(name))]
        states = [state for state in states if state.values["order"] == self._stamp()]
        if latest := max(states, key=lambda state: state.values["serial"], default=None):
            self._serial = latest.values["serial"] + 1
            saved.machine.ledger.note("going on from within the stage", routine=False)
        return latest

    def mark(self, state: Callable[[], State]) -> None:
        """Save the state, if that is due or a signal has come. One round, and three more to save."""
        saved = self._checkpoints
        if saved is None or not saved.are_kept:
            return
        is_stopping, began = bool(saved.machine.signals), time.monotonic()
        with saved.machine.unstoppable():
            if saved.machine.any(is_stopping or began >= self._due):
                arrays, values = state()
                values = values | {"serial": self._serial, "order": self._stamp()}
                saved.write(self._names[self._serial % 2], State(arrays, values))
                pause = min(max(_PAUSE_OVER_SAVE * (time.monotonic() - began), LEAST_PAUSE), MOST_PAUSE)
                self._serial, self._due = self._serial + 1, time.monotonic() + pause

    def _stamp(self) -> str:
        return "" if self._order is None else checksum(self._order.machine, self._order.local)


NO_STAGE_CHECKPOINT = StageCheckpoint()
