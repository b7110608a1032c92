"""Each point introduces its neighbours to each other, which is a step of NN-descent (Dong, Charikar and Li, 2011).

Two near points that no visit brought together have often both met a third. A few such pairs for each point find as
much as doubling its visits would.
"""

import numpy as np

from mpimst.arrays import Ints, Selection
from mpimst.geometry.lists_loops import NONE
from mpimst.geometry.points import Points
from mpimst.geometry.quantized import Members, introduce
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import even_waves
from mpimst.mpc.waves import Groups, loans
from mpimst.spanner.lists import NeighbourLists

CIRCLE = 24  # neighbours that a point introduces, at most
_BYTES_FOR_A_MEMBER = 48


def introduce_neighbours(machine: Machine, points: Points, home: Ints, outside: NeighbourLists, named: int) -> None:
    """A point's circle is the first `named` of its list, and the nearest of those who name it so.

    Two rounds, and eight for each wave.
    """
    circles, mask = NeighbourLists(len(home), CIRCLE, outside.packing), outside.packing.mask
    circles.keys[:, :named] = outside.keys[: len(home), :named]
    waves = list(even_waves(machine, len(home), 2 * named * _BYTES_FOR_A_MEMBER))
    for wave in waves:
        circles.answer(points, wave, outside.keys[wave, :named])
    for wave in waves:
        is_member = circles.keys[wave] != NONE
        members = Groups(circles.keys[wave][is_member] & mask, np.count_nonzero(is_member, axis=1))
        for jobs, loan, _ in loans(points, [members], 2 * outside.row_bytes):
            homes = np.append(home, np.full(len(points.local) - len(home), -1))
            homes = np.append(homes, loan.of(home))[loan.places]
            with loan.rows() as store, outside.lent(loan) as lists:
                introduce(Members(Selection(store, loan.places), *members.cut(jobs), lists), homes, mask)
