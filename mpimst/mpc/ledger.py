"""The account of a run: rounds, traffic, time and memory by stage."""

from collections.abc import Callable
from dataclasses import dataclass, field


@dataclass
class Stage:
    name: str
    rounds: int = 0
    seconds: float = 0.0
    bytes: int = 0  # sent from one rank to another, over all ranks
    memory_peak: int = 0  # the highest of any rank


@dataclass
class Ledger:
    """Every rank holds the same figures. `listener` hears a stage's name and, later, notes on its progress."""

    listener: Callable[[str, str], None] = lambda stage, note: None
    current: Stage = field(default_factory=lambda: Stage("start"))
    stages: list[Stage] = field(default_factory=list)

    def note(self, text: str) -> None:
        self.listener(self.current.name, text)
