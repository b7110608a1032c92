"""The account of a run: rounds, traffic, time and memory by stage."""

from collections.abc import Callable
from dataclasses import dataclass, field

from mpimst.mpc.trace import Trace

_BEFORE_ANY_STAGE = "start"


@dataclass
class Stage:
    name: str
    rounds: int = 0
    seconds: float = 0.0
    bytes: int = 0  # sent from one rank to another, over all ranks
    memory_peak: int = 0  # the highest of any rank
    # Over all ranks: the bytes that went to scratch files and came from them, and the calls that read those.
    scratch_written: int = 0
    scratch_read: int = 0
    scratch_reads: int = 0


@dataclass
class Ledger:
    """Every rank holds the same figures. `listener` hears of notes, and whether they are routine; `meter` of tasks."""

    listener: Callable[[str, bool], None] = lambda text, routine: None
    meter: Callable[[str, int, int], None] = lambda task, done, total: None
    current: Stage = field(default_factory=lambda: Stage(_BEFORE_ANY_STAGE))
    stages: list[Stage] = field(default_factory=list)
    trace: Trace = field(default_factory=Trace)

    def begin(self, name: str) -> Stage:
        self.current = Stage(name)
        self.listener(name, False)
        return self.current

    def count_rounds(self, rounds: int, traffic: int, load: int) -> None:
        """In bytes: `traffic` passed between all ranks, and this rank sent and received `load`."""
        self.current.rounds += rounds
        self.current.bytes += traffic
        if self.current.name != _BEFORE_ANY_STAGE:
            self.trace.count_rounds(self.current.name, rounds, load)

    def note(self, text: str, routine: bool = True) -> None:
        self.listener(f"{self.current.name}: {text}", routine)

    def advance(self, doing: str, done: int, total: int) -> None:
        """Of a long task, `done` parts of `total` are over. Local, and cheap enough for every batch."""
        self.meter(f"{self.current.name}: {doing}", done, total)
