"""What a report shows of a result's arrays, in a size that does not grow with them."""

from typing import NamedTuple

import numpy as np

from mpimst.arrays import Array, Floats, Ints
from mpimst.base.units import MIB
from mpimst.cluster.labels import Cut, labels
from mpimst.cluster.linkage import linkage_of, on_first_rank
from mpimst.jobs.admission import admit_result
from mpimst.jobs.report.topics import Topics, gather_topics
from mpimst.mpc.distributed import Distributed
from mpimst.mpc.table import reduce_by_key
from mpimst.store.manifest import EDGES, INDICES, ORDER, VIEW, WEIGHTS
from mpimst.store.stored import Stored

LEAVES = 24
_BYTES_TO_DRAW = 64  # an edge
_BYTES_TO_DESCRIBE, _BYTES_TO_MAP = 120, 32 * MIB  # for each point beside its clustering; and in all
_DRAWN_FLAT, _DRAWN_PROJECTED = 100_000, 6_000  # a projection's edges are long, and more would hide each other


class SingleLinkage(NamedTuple):
    merges: Floats  # the linkage matrix of the top clusters
    sizes: Ints  # of those


class Facts(NamedTuple):
    """Whole on rank 0."""

    top: Topics | SingleLinkage  # the first if the result has neighbours
    places: Ints  # in the sorted weights, closest together at the heavy end
    weights: Floats  # there
    step: int  # every so-manyth edge and stop is drawn
    tree: Array | None  # the ends of those edges in the plane, lightest first
    tour: Array | None


def gather_facts(stored: Stored) -> Facts:
    machine, n = stored.machine, stored.n
    most = _DRAWN_FLAT if stored.manifest.get("d") in (1, 2, 3) else _DRAWN_PROJECTED
    cut = Cut(linkage="average") if INDICES in stored.layouts else Cut(min(LEAVES, n))
    room = cut.bytes_for_a_point(stored.manifest) + _BYTES_TO_DESCRIBE * (cut.k is None)
    admit_result(machine, n, room, min(n, most) * _BYTES_TO_DRAW + (MIB if cut.k else _BYTES_TO_MAP))
    top = _single_linkage(stored, cut.k) if cut.k else gather_topics(stored)
    edges, weights = (Distributed(machine, stored.checked(key)) for key in (EDGES, WEIGHTS))
    heavier = np.append(np.geomspace(1, max(n - 1, 1), 300), np.linspace(1, n - 1, 2000))
    places = np.unique(n - 1 - heavier.clip(1, n - 1).round().astype(np.int64))[: n - 1]
    step, drawn = -(-n // most), dict.fromkeys((EDGES, ORDER))
    if VIEW in stored.layouts and (cut.k or most == _DRAWN_FLAT):  # the map takes the place of a projection
        plane = Distributed(machine, stored.checked(VIEW))
        for key in filter(stored.layouts.__contains__, drawn):
            rows = edges if key == EDGES else Distributed(machine, stored.checked(key))
            ids = rows.local[(rows.length - 1 - rows.ids()) % step == 0]
            drawn[key] = on_first_rank(machine, plane.take(ids.ravel()).reshape(*ids.shape, 2))
    return Facts(top, places, weights.take(places), step, *drawn.values())


def _single_linkage(stored: Stored, k: int) -> SingleLinkage:
    machine, last = stored.machine, np.arange(stored.n - k, stored.n - 1)
    leaf = Distributed(machine, labels(machine, stored.manifest, stored.checked, Cut(k)))
    edges, weights = (Distributed(machine, stored.checked(key)).take(last) for key in (EDGES, WEIGHTS))
    merges = linkage_of(leaf.take(edges.ravel()).reshape(-1, 2), weights)
    return SingleLinkage(merges, reduce_by_key(machine, np.arange(k), np.bincount(leaf.local, minlength=k), np.add))
