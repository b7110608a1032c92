"""The one mechanism by which a stage is run, timed, saved and resumed.

Declaring a stage does no work. Its value is fetched when something needs it: from its checkpoint if there is one, and
else by running it on its inputs, which are fetched in the same way. So a resumed run skips all that leads only to a
checkpoint, and a value is freed when the last stage that takes it has run.
"""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

from mpimst.mpc.machine import Machine
from mpimst.store.checkpoint import Checkpoints, State

Value = TypeVar("Value")


class Saved(NamedTuple, Generic[Value]):
    """How a stage's value becomes the checkpoint `name`, and comes back from it."""

    name: str
    pack: Callable[[Value], State]
    unpack: Callable[[Machine, State], Value]


class Pending(Generic[Value]):
    """A value that is made at the first call. An attribute of it is pending too, as in `tree.edges`."""

    def __init__(self, make: Callable[[], Value]) -> None:
        self._make = make

    def __call__(self) -> Value:
        value = self._make()
        self._make = lambda: value  # which lets go of the inputs
        return value

    def __getattr__(self, name: str) -> "Pending[Any]":
        return Pending(lambda: getattr(self(), name))


class Stages:
    """Declares the stages of one run, and saves their values."""

    def __init__(self, machine: Machine, checkpoints: Checkpoints) -> None:
        self._machine = machine
        self.checkpoints = checkpoints
        self._unsaved: Callable[[], None] | None = None

    def __call__(
        self, name: str, work: Callable[..., Value], *inputs: object, saved: Saved[Value] | None = None
    ) -> Pending[Value]:
        """Declare the stage `work(machine, *inputs)`, of whose inputs any may be pending."""
        return Pending(lambda: self._fetch(name, work, inputs, saved))

    def _fetch(
        self, name: str, work: Callable[..., Value], inputs: tuple[object, ...], saved: Saved[Value] | None
    ) -> Value:
        if saved:
            # In a list, since None may be a stage's value, and also says that there is no checkpoint.
            found = self.checkpoints.load(saved.name, lambda machine, state: [saved.unpack(machine, state)])
            if found is not None:
                return found[0]
        values = [given() if isinstance(given, Pending) else given for given in inputs]
        self._save()
        with self._machine.stage(name):
            value = work(self._machine, *values)
        if saved:
            self._unsaved = lambda: self.checkpoints.save(saved.name, saved.pack(value))
        return value

    def _save(self) -> None:
        """A value is saved when the next stage begins, so the last is not: the result follows at once."""
        if self._unsaved:
            self._unsaved()
        self._unsaved = None
