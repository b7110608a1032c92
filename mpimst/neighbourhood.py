"""The `cells` spanner, and what else a run takes from it: each point's nearest neighbours, and its core distance."""

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from mpimst.arrays import Ints, Records
from mpimst.geometry.points import Points, reachability
from mpimst.hashing import Dice
from mpimst.io.checkpoint import Checkpoints, State
from mpimst.mpc.machine import Machine
from mpimst.mpc.spread import Spread
from mpimst.options import Options
from mpimst.spanner.cells import cells_spanner, edges_to
from mpimst.spanner.cores import core_distances
from mpimst.spanner.shortlist import Packing, Shortlist
from mpimst.tsp.candidates import NEAREST


class Neighbourhood:
    """`first` is the first row that equals each local one. Sets the points' `cores`, under mutual reachability."""

    def __init__(self, machine: Machine, points: Points, first: Ints, options: Options, saved: Checkpoints) -> None:
        self._machine, self._points, self._options, self._saved = machine, points, options, saved
        self.first = first
        self._lists: Shortlist | None = None

    @property
    def ids(self) -> Ints:
        """Of this rank's rows that repeat no earlier one."""
        return self.first[self.first == self._points.ids()]

    def spanner(self) -> list[Records]:
        """Its edges, as `cells_spanner` gives them."""
        machine, points, options = self._machine, self._points, self._options
        with machine.stage("spanner"):
            if options.min_samples or options.polishes:
                self._lists = Shortlist(len(self.first), max(options.listed, NEAREST), Packing(points.length))
            edges = cells_spanner(machine, points, self.ids, options, Dice(options.seed).about("spanner"), self._lists)
        if self._lists is not None:
            arrays = {"keys": self._lists.keys}
            if k := options.min_samples:
                with machine.stage("cores"):
                    points.cores = core_distances(
                        machine, points, self.first, self._lists, k, options.method == "exact"
                    )
                    arrays["cores"] = points.cores.local
            self._saved.save("neighbours", State(arrays, {}))
        return edges

    def lists(self) -> Shortlist:
        """From the spanner, which is run for them if the tree came from elsewhere."""
        if self._lists is None and not self._saved.load("neighbours", self._restore):
            self.spanner()
        assert self._lists is not None
        return self._lists

    def reweighed(self, batches: Iterable[Records]) -> Iterator[Records]:
        """Under mutual reachability, those edges and those to all listed neighbours, by that weight."""
        if not self._options.min_samples:
            yield from batches
            return
        for edges in chain(batches, edges_to(self._points, self.lists())):
            edges["length"] = reachability(self._points, np.stack([edges["u"], edges["v"]], axis=1), edges["length"])
            yield edges

    def _restore(self, machine: Machine, state: State) -> bool:
        self._lists = Shortlist.of(state.arrays["keys"], Packing(self._points.length))
        if "cores" in state.arrays:
            self._points.cores = Spread(machine, state.arrays["cores"])
        return True
