"""The search for each point's nearest outside its assigned list, which goes on until it is accurate enough.

A *pass* makes every point's probes, and then one or two local joins. After each join the held-out sample queries give
an estimate (`accuracy.py`). If that still misses the effort's targets, the next pass probes more widely. Autotuning
aims at the targets, so as a rule there is one pass. The cap on work is `Tuning.max_probes`.
"""

from functools import partial

import numpy as np

from mpimst.arrays import Bools, Floats, Ints
from mpimst.arrays.store import MemoryStore
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.points import Points
from mpimst.mpc.batches import batches
from mpimst.mpc.distributed import reshared
from mpimst.spanner.accuracy import Accuracy, estimate
from mpimst.spanner.autotune import autotune
from mpimst.spanner.hubs import push_hubs
from mpimst.spanner.local_join import local_join
from mpimst.spanner.neighbour_lists import NeighbourLists
from mpimst.spanner.placement import IvfIndex
from mpimst.spanner.probes import probe_lists, search_room
from mpimst.spanner.sample import Sample
from mpimst.spanner.tuning import Tuning
from mpimst.store.checkpoint import State
from mpimst.store.stage_checkpoint import StageCheckpoint

_MOST_JOINS = 2  # in a pass. A third finds little
_RESIDUES = 2**12  # checkpoints up to format 2 have searched the positions whose residue modulo this is below a number


def search_outside(
    points: Points,
    ivf: IvfIndex,
    samples: tuple[Sample, Sample],
    radii: Floats,
    nearest_inside: Ints,
    lists: NeighbourLists,
    tuning: Tuning,
    checkpoint: StageCheckpoint,
) -> Accuracy:
    """Push to each local point's neighbour list its nearest in other IVF lists.

    radii: by local index, for probe pruning.
    nearest_inside: by local index, the key of the nearest in the assigned list.
    """
    machine = points.machine
    for_tuning, held_out = samples
    first_pass, is_searched = _resumed(points, lists, checkpoint)
    for number, plan in enumerate(autotune(points, ivf, for_tuning, radii, tuning)):
        if number < first_pass:
            continue
        progress = partial(State, {"keys": lists.keys, "searched": is_searched}, {"pass": number})
        probe_lists(points, ivf, plan, lists, tuning, is_searched, partial(checkpoint.mark, progress))
        if number == 0:
            push_hubs(machine, points, nearest_inside, lists)
        for _ in range(_MOST_JOINS):
            local_join(points, ivf.assigned, _to_join(ivf, lists, tuning), lists, search_room(points, tuning))
            accuracy = estimate(points, held_out, lists, tuning)
            machine.ledger.note(
                f"after up to {plan.max_probes} probes and a local join, "
                f"the excess is about {accuracy.excess:.2%} and the recall {accuracy.recall:.1%}"
            )
            if accuracy.meets(tuning, points.is_cosine):
                return accuracy
        is_searched[:] = False
    return estimate(points, held_out, lists, tuning)._replace(is_capped=True)


def _resumed(points: Points, lists: NeighbourLists, checkpoint: StageCheckpoint) -> tuple[int, Bools]:
    """Push what the checkpoint has found. Returns its pass, and whether each local point has been a query in that."""
    state = checkpoint.open()
    if state is None:
        return 0, np.zeros(len(points), bool)
    lists.merge(MemoryStore(reshared(points.machine, state.arrays.pop("keys"), len(points))))
    if "searched" in state.arrays:
        return state.values.get("pass", 0), reshared(points.machine, state.arrays["searched"], len(points))
    return 0, points.positions() % _RESIDUES < state.values["done"]


def _to_join(ivf: IvfIndex, lists: NeighbourLists, tuning: Tuning) -> NeighbourLists:
    """A copy of each local point's first neighbours in other IVF lists. No round, or two for each batch."""
    width = tuning.joined_neighbours
    if not tuning.neighbours_only:  # the lists have no others
        return lists.nearest(width)
    outside = NeighbourLists(len(lists.keys), width, lists.packing)
    for part in batches(ivf.assigned.machine, len(lists.keys), 4 * lists.row_bytes):
        start, size = ivf.spans.take(ivf.assigned.local[part]).T[..., None]
        offsets = lists.packing.ids(lists.keys[part]) - start
        keys = np.where((offsets >= 0) & (offsets < size), NONE, lists.keys[part])
        keys.sort(axis=1)
        outside.keys[part] = keys[:, :width]
    return outside
