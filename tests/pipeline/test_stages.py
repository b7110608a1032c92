"""The stage mechanism, on stages that only count."""

import weakref

import numpy as np

from mpimst.base.options import DECLARED
from mpimst.pipeline import methods
from mpimst.pipeline.stages import Saved, Stages
from mpimst.store.checkpoint import Checkpoints, State

SAVED = Saved("middle", lambda value: State({"value": value}, {}), lambda _, state: state.arrays["value"])


def chain(machine, checkpoints):
    stage = Stages(machine, checkpoints)
    first = stage("first", lambda _: np.arange(3))
    stage("unwanted", lambda _, value: value, first)
    return stage("last", lambda _, value: value.sum(), stage("middle", lambda _, value: value + 1, first, saved=SAVED))


def names(machine):
    return [stage.name for stage in machine.ledger.stages]


def test_only_what_is_needed_runs_and_a_checkpoint_spares_its_inputs(machine, tmp_path):
    last = chain(machine, Checkpoints(machine, tmp_path))
    assert (last(), last(), names(machine)) == (6, 6, ["first", "middle", "checkpoint", "last"])
    machine.ledger.stages.clear()
    assert (chain(machine, Checkpoints(machine, tmp_path, resume=True))(), names(machine)) == (6, ["resume", "last"])


def test_a_value_is_freed_once_its_last_user_has_run(machine):
    stage = Stages(machine, Checkpoints(machine))
    watched = stage("watch", lambda _, value: weakref.ref(value), stage("make", lambda _: np.arange(3)))
    assert watched()() is None


def test_every_method_has_its_stages():
    assert all(callable(getattr(methods, name)) for name in DECLARED["method"].values)
