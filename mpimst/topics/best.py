"""The few best of each topic, among records that have a `topic`, a `score` and a unique `key` to break ties."""

import numpy as np

from mpimst.arrays import Records, ranges, run_sizes, run_starts
from mpimst.mpc.machine import Machine
from mpimst.mpc.scatter import Scatter


def best_here(candidates: Records, count: int) -> Records:
    """By topic, and best first. Local."""
    order = np.lexsort((candidates["key"], -candidates["score"], candidates["topic"]))
    sizes = run_sizes(run_starts(candidates["topic"][order]))
    return candidates[order[ranges(np.zeros_like(sizes), sizes) < count]]


def best_anywhere(machine: Machine, candidates: Records, count: int) -> Records:
    """`best_here` of all ranks' candidates, on every rank. Two rounds. Memory: a few times the result."""
    candidates = best_here(candidates, count)
    arrived = Scatter(machine, candidates, candidates["topic"] % machine.ranks).rows
    return best_here(machine.allgather(best_here(arrived, count)), count)
