"""A few points whose nearest neighbours are found by brute force, to tell how much a spanner still misses."""

import numpy as np

from mpimst.arrays import Floats, Index, Ints, Records, records
from mpimst.arrays.hashing import Rng
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.points import Points
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.scan import index
from mpimst.mpc.table import Table, reduce_by_key
from mpimst.spanner.lists import KeyPacking
from mpimst.spanner.pivots import MAX_CELL_SIZE
from mpimst.spanner.search import Targets, search

PROBES = 256  # on average; they cost about as much as one more visit for each point


class Probes:
    def __init__(self, machine: Machine, points: Points, ids: Ints, rng: Rng) -> None:
        """Every probe visits every run of MAX_CELL_SIZE of the points `ids`."""
        self._machine = machine
        members = Distributed(machine, ids)
        self._ids = machine.allgather(ids[rng.uniform(ids) * members.length < PROBES])
        self._index = Index.of(self._ids)[0]
        starts = index(machine, len(ids))
        starts = starts[starts % MAX_CELL_SIZE == 0]
        spans = Table(machine, starts, records(start=starts, size=np.minimum(members.length - starts, MAX_CELL_SIZE)))
        visits = records(cell=np.repeat(starts, len(self._ids)), point=np.tile(self._ids, len(starts)))
        exact = np.full(len(self._ids), np.inf)
        packing = KeyPacking(points.length)
        for part, keys in search(machine, points, visits, Targets(spans, points, packing, members), 2):
            others = np.where(packing.ids(keys) == part["point"][:, None], NONE, keys)
            self._lower(exact, part["point"], packing.distances(others.min(axis=1)))
        self._exact = self._least(exact)

    def excess(self, edges: Records) -> float:
        """By what part the probes' shortest `edges` are too long, in sum, less two standard errors of that figure."""
        found = np.full(len(self._ids), np.inf)
        for end in ("u", "v"):
            self._lower(found, edges[end], edges["length"])
        found, total = self._least(found), self._exact.sum()
        if not 0 < total < np.inf:
            return 0.0
        parts = (found - self._exact) / total
        return float(parts.sum() - 2 * parts.std() * np.sqrt(len(parts)))

    def _lower(self, best: Floats, points: Ints, lengths: Floats) -> None:
        places = self._index.find(points)
        probed = np.flatnonzero(places >= 0)
        np.minimum.at(best, places[probed], lengths[probed])

    def _least(self, values: Floats) -> Floats:
        return reduce_by_key(self._machine, self._ids, values, np.minimum)
