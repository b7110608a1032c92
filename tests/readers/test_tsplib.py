"""TSPLIB's node numbers and sections, from the input to the exported tour."""

import numpy as np
import pytest

import mpimst
from mpimst.base.options import Options
from mpimst.host.world import world
from mpimst.jobs.exports import export
from mpimst.jobs.verify import verify
from tests.support import once, rejoin

pytestmark = pytest.mark.mpi

CORNERS = "0 0", "10 10", "10 0", "0 10"  # in this order they cross the square


def square(folder, numbers=(1, 2, 3, 4), before="", after="EOF\n", kind="EUC_2D", name="a.tsp", gap=""):
    nodes = "".join(f"{number} {corner}\n{gap}" for number, corner in zip(numbers, CORNERS, strict=True))
    text = f"TYPE: TSP\nDIMENSION: 4\nEDGE_WEIGHT_TYPE: {kind}\n{before}NODE_COORD_SECTION\n{nodes}{after}"
    world().barrier()
    once(lambda: (folder / name).write_text(text))
    return folder / name


@pytest.mark.parametrize("numbers", [(1, 2, 3, 4), (1, 3, 2, 4), (0, 1, 2, 3), (70, 5, 10**12, 6)])
def test_an_exported_tour_has_the_files_numbers(machine, folder, numbers):
    gap = (" " * 1000 + "\n") * 600 * (numbers[0] == 70)  # so that this file is read in several pieces
    path, out = square(folder, numbers, gap=gap), folder / "out"
    result = mpimst.solve(path, comm=world(), out=out)
    rows = rejoin(result.tour)
    assert (sorted(rows), result.manifest["tour_length"]) == ([0, 1, 2, 3], 40)
    with machine.agreed():
        export(machine, out, "tour", folder / "a.tour")
        export(machine, out, "tour", folder / "a.npy")
        assert ("tsp/nodes" in verify(machine, out, [path], Options())) == (numbers != (1, 2, 3, 4))
    listed = (folder / "a.tour").read_text().split("TOUR_SECTION")[1].split()
    assert listed == [*(str(numbers[row]) for row in rows), "-1", "EOF"]
    assert np.load(folder / "a.npy").tolist() == mpimst.load(out).tour.tolist() == rows.tolist()


def test_other_numbers_are_another_input(machine, folder):
    run = {"comm": world(), "out": folder / "out", "resume": True, "polish": 0}
    for _ in range(2):
        mpimst.solve(square(folder, (1, 3, 2, 4)), **run)
    path = square(folder, (1, 3, 4, 2))
    with pytest.raises(mpimst.InputError, match="other node numbers"):
        mpimst.solve(path, **run)
    with pytest.raises(mpimst.InputError, match="tsp/nodes, row 2"), machine.agreed():
        verify(machine, folder / "out", [path], Options())


@pytest.mark.parametrize(
    ("how", "words"),
    [
        ({"before": "FIXED_EDGES_SECTION\n1 3\n-1\n"}, "FIXED_EDGES_SECTION"),
        ({"before": "FIXED_EDGES_SECTION\n" + "1 3\n" * 500 + "-1\n", "name": "a.txt"}, "FIXED_EDGES_SECTION"),
        ({"after": "FIXED_EDGES :\n1 3\n-1\nEOF\n"}, "FIXED_EDGES"),
        ({"after": "DISPLAY_DATA_SECTION\n1 0 0\nEDGE_DATA_SECTION\n1 2\n-1"}, "EDGE_DATA_SECTION"),
        ({"after": "DEMAND_SECTION\n1 0\nEOF\n"}, "DEMAND_SECTION"),
        ({"numbers": (1, 2, 3, 2)}, "two nodes with the number 2"),
        ({"numbers": (1, 2, 3, -1)}, "row 3 has the node number -1"),
        ({"numbers": (1, 2.5, 3, 4)}, "row 1 has the node number 2.5"),
    ],
)
def test_what_spoils_only_the_tour(folder, how, words):
    path = square(folder, **how)
    with pytest.raises(mpimst.InputError, match=words):
        mpimst.solve(path, comm=world())
    assert mpimst.solve(path, comm=world(), stop_after="euler").manifest["mst_weight"] == 30


@pytest.mark.parametrize(
    "how", [{"kind": "EXACT_2D"}, {"before": "FIXED_EDGES_SECTION\n-1\n"}, {"after": "EOF\nDEPOT_SECTION\n1\n"}]
)
def test_what_changes_nothing(folder, how):
    manifest = mpimst.solve(square(folder, **how), comm=world()).manifest
    assert (manifest["mst_weight"], manifest["tour_length"]) == (30, 40)
