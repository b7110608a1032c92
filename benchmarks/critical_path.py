#!/usr/bin/env python3
"""How long a run would take with a core for each rank, measured on a machine that has fewer.

    mpiexec -n P python critical_path.py INPUT [keyword=value ...]     keywords of mpimst.solve, such as polish=0

Each rank keeps a clock of its own processor time. A collective sets every member's clock to the latest of them, and
the time spent waiting in it is not counted. The last line is JSON:

    path         seconds on the longest chain of computation; the network is free
    work         processor seconds of all ranks together
    bytes        sent from one rank to another, by all ranks together
    path_bytes   summed over the collectives, the most that one rank sent or received
    collectives  that one rank took part in
    messages     non-empty ones that the busiest rank sent
    stages       `work`, by stage

Ranks that share a core also share its caches, so `work` and `path` are somewhat too high at many ranks.
"""

import ast
import json
import sys
import time
from collections import Counter
from typing import ClassVar

import numpy as np
from mpi4py import MPI

import mpimst
from mpimst.mpc.ledger import Ledger


class Clock:
    """This rank's figures, named as at the top of this file."""

    path = 0.0
    work = 0.0
    sent = 0
    path_bytes = 0
    collectives = 0
    messages = 0
    resumed = 0.0  # the thread's processor time when the clock last started
    stage = ""
    stages: ClassVar[Counter[str]] = Counter()

    @classmethod
    def pause(cls) -> None:
        spent = time.thread_time() - cls.resumed
        cls.path += spent
        cls.work += spent
        cls.stages[cls.stage] += spent

    @classmethod
    def resume(cls) -> None:
        cls.resumed = time.thread_time()


def begin(ledger: Ledger, name: str, begin_stage=Ledger.begin) -> object:
    """Takes the place of `Ledger.begin`, to learn which stage the work belongs to."""
    Clock.pause()
    Clock.stage = name
    Clock.resume()
    return begin_stage(ledger, name)


def finish(request: MPI.Request, nap: float) -> None:
    while not request.Test():
        time.sleep(nap)


def sizes(message: object, ranks: int) -> np.ndarray:
    """The bytes for each rank, of a buffer or of mpi4py's (buffer, counts or (counts, starts), type)."""
    if not isinstance(message, tuple | list):
        return np.full(ranks, memoryview(message).nbytes // ranks)
    counts = message[1][0] if isinstance(message[1], tuple) else message[1]
    return np.asarray(counts) * message[-1].Get_size()


class Timed(MPI.Intracomm):
    """Its duplicates and splits are of this class too."""

    def _meet(self, size: int) -> None:
        Clock.pause()
        latest = np.array([Clock.path, Clock.path_bytes + size], np.float64)
        finish(MPI.Intracomm.Iallreduce(self, MPI.IN_PLACE, latest, MPI.MAX), 5e-5 * self.size)
        Clock.path, Clock.path_bytes = latest
        Clock.collectives += 1

    def _swap(self, start: object, outgoing: object, incoming: object) -> MPI.Request:
        out = np.delete(sizes(outgoing, self.size), self.rank)
        arriving = np.delete(sizes(incoming, self.size), self.rank)
        self._meet(max(out.sum(), arriving.sum()))
        Clock.sent += int(out.sum())
        Clock.messages += np.count_nonzero(out)
        finish(start(self, outgoing, incoming), 1e-5)
        Clock.resume()
        return MPI.Request()

    def Ialltoall(self, outgoing: object, incoming: object) -> MPI.Request:
        return self._swap(MPI.Intracomm.Ialltoall, outgoing, incoming)

    def Ialltoallv(self, outgoing: object, incoming: object) -> MPI.Request:
        return self._swap(MPI.Intracomm.Ialltoallv, outgoing, incoming)

    Alltoall = Ialltoall
    Alltoallv = Ialltoallv


def _timed(name: str) -> object:
    """A collective whose first buffer is all that counts as traffic."""

    def call(self: Timed, *arguments: object, **keywords: object) -> object:
        buffers = [memoryview(a).nbytes for a in arguments if isinstance(a, np.ndarray | bytearray)]
        self._meet(max(buffers, default=0))
        Clock.sent += buffers[0] if buffers else 0
        Clock.messages += (self.size - 1).bit_length()
        answer = getattr(MPI.Intracomm, name)(self, *arguments, **keywords)
        if isinstance(answer, MPI.Request):
            finish(answer, 1e-5)
        Clock.resume()
        return answer

    return call


for _name in ("Barrier", "Bcast", "Allreduce", "Allgather", "Allgatherv", "Scan", "Exscan"):
    setattr(Timed, _name, _timed(_name))
    setattr(Timed, f"I{_name.lower()}", _timed(f"I{_name.lower()}"))
for _name in ("Split", "Split_type", "Dup"):
    setattr(Timed, _name, _timed(_name))


def value(text: str) -> object:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def main() -> None:
    world = MPI.COMM_WORLD
    keywords = {}
    for word in sys.argv[2:]:
        keyword, text = word.split("=", 1)
        keywords[keyword] = value(text)
    mpimst.solve(np.random.default_rng(0).normal(size=(50, 8)))  # imports and linking are not counted
    finish(world.Ibarrier(), 0.01)
    Ledger.begin = begin
    Clock.resume()
    result = mpimst.solve(sys.argv[1], comm=Timed(world), **keywords)
    Clock.pause()
    every = world.gather((Clock.path, Clock.work, Clock.sent, Clock.path_bytes, Clock.collectives, Clock.messages))
    stages = world.reduce(Clock.stages)
    if every:
        path, work, sent, path_bytes, collectives, messages = zip(*every, strict=True)
        figures = {"path": round(max(path), 3), "work": round(sum(work), 3), "bytes": sum(sent)}
        figures |= {"path_bytes": int(max(path_bytes)), "collectives": max(collectives), "messages": int(max(messages))}
        figures["stages"] = {name: round(seconds, 2) for name, seconds in stages.items() if name}
        told = {key: result.manifest[key] for key in ("ranks", "n", "d", "rounds", "memory_budget", "mst_weight")}
        print(json.dumps(told | figures))


if __name__ == "__main__":
    main()
