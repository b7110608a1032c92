"""Few layers for any tree, by leader compression on it. They are the same on any ranks."""

import numpy as np

from mpimst.arrays import Ints, Records, records
from mpimst.arrays.hashing import Rng
from mpimst.euler import forests
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.machine import Machine
from mpimst.mpc.partitions import Partitions, merges
from mpimst.mpc.scatter import Scatter
from mpimst.mpc.table import Table
from mpimst.mst.compression import compress
from mpimst.mst.layers import Layers, from_tail

_STEPS = 7  # in a layer, at most; each nearly halves the components


def find_layers(machine: Machine, ends: Ints, rng: Rng) -> tuple[Records, Layers]:
    """Several steps make one layer if its trees are small enough to walk, and else each is a layer of stars.

    The last layer is all that is left, once that is small enough too. The edges stay in their places.
    """
    edges, layer, turned = Distributed(machine, ends), np.full(len(ends), -1, np.int16), np.zeros(len(ends), bool)
    names, merged, depth = ends, [], 0
    while machine.each(len(open_ := np.flatnonzero(layer < 0))).sum() > forests.MOST_WALKED:
        levels, own = np.zeros(len(open_), np.int16), rng.derive(depth)
        done = compress(machine, edges.start + open_, levels, names, _STEPS, own, until=forests.MOST_WALKED)
        arcs, steps = done.followed["arc"], done.followed["step"].astype(np.int64)
        arcs, steps = Scatter(machine, np.stack([arcs, steps], axis=1), edges.owner(arcs >> 1)).rows.T
        stars = Partitions(machine, merges(done.merged["name"], done.merged["step"], done.merged["leader"]))
        del done
        trees = stars.coarsened(0 * stars.levels)
        sizes = Table(machine, trees.leaders, np.ones(len(trees.leaders), np.int64), np.add).values
        largest, last_step = machine.each([sizes.max(initial=0), steps.max(initial=0)]).max(axis=0)
        kept, is_starred = (stars, 1) if largest > forests.MOST_WALKED else (trees, 0)
        places = (arcs >> 1) - edges.start
        layer[places], turned[places] = depth + steps * is_starred, arcs & 1
        merged.append(merges(kept.names, depth + kept.levels, kept.leaders))
        names, depth = trees.lift(names[layer[open_] < 0], 0), depth + 1 + int(last_step) * is_starred
    layer[open_] = depth
    merged.append(merges(names[names > 0], depth, 0))
    return records(layer=layer, ends=from_tail(ends, turned)), Layers(
        Partitions(machine, np.concatenate(merged)), depth + 1
    )
