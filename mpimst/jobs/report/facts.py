"""What a report shows of a result's arrays, in a size that does not grow with them."""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Array, Floats, Ints
from mpimst.base.units import MIB
from mpimst.cluster.flat import CUTTING_BYTES
from mpimst.cluster.labels import Cut, labels
from mpimst.cluster.linkage import linkage_of, on_first_rank
from mpimst.jobs.admission import admit_result
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.table import reduce_by_key
from mpimst.store.manifest import ARCS, EDGES, ORDER, VIEW, WEIGHTS
from mpimst.store.stored import Stored

LEAVES = 24
_BYTES_TO_DRAW = 64  # an edge
_DRAWN_FLAT, _DRAWN_PROJECTED = 100_000, 6_000  # a projection's edges are long, and more would hide each other


class Facts(NamedTuple):
    """Whole on rank 0."""

    merges: Floats  # the linkage matrix of the top clusters
    sizes: Ints  # of those
    places: Ints  # in the sorted weights, closest together at the heavy end
    weights: Floats  # there
    step: int  # every so-manyth edge and stop is drawn
    tree: Array | None  # the ends of those edges in the plane, lightest first
    tour: Array | None


def gather_facts(stored: Stored) -> Facts:
    machine, n = stored.machine, stored.n
    most = _DRAWN_FLAT if stored.manifest.get("d") in (1, 2, 3) else _DRAWN_PROJECTED
    admit_result(machine, n, CUTTING_BYTES, min(n, most) * _BYTES_TO_DRAW + MIB)
    edges, weights = (Distributed(machine, stored.checked(key)) for key in (EDGES, WEIGHTS))
    arcs, k = stored.checked(ARCS) if ARCS in stored.layouts else None, min(LEAVES, n)
    leaf = Distributed(machine, labels(machine, n, edges.local, weights.local, arcs, Cut(k)))
    top = np.arange(n - k, n - 1)
    merges = linkage_of(leaf.take(edges.take(top).ravel()).reshape(-1, 2), weights.take(top))
    sizes = reduce_by_key(machine, np.arange(k), np.bincount(leaf.local, minlength=k), np.add)
    heavier = np.append(np.geomspace(1, max(n - 1, 1), 300), np.linspace(1, n - 1, 2000))
    places = np.unique(n - 1 - heavier.clip(1, n - 1).round().astype(np.int64))[: n - 1]
    step, drawn = -(-n // most), dict.fromkeys((EDGES, ORDER))
    if VIEW in stored.layouts:
        plane = Distributed(machine, stored.checked(VIEW))
        for key in filter(stored.layouts.__contains__, drawn):
            rows = edges if key == EDGES else Distributed(machine, stored.checked(key))
            ids = rows.local[(rows.length - 1 - rows.ids()) % step == 0]
            drawn[key] = on_first_rank(machine, plane.take(ids.ravel()).reshape(*ids.shape, 2))
    return Facts(merges, sizes, places, weights.take(places), step, *drawn.values())
