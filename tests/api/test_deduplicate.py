"""`deduplicate`, and a frame's index beside its labels."""

import numpy as np
import pandas as pd
import pytest

import mpimst
from mpimst.host.world import world
from tests.support import SMALL, rejoin, split

ROWS = np.vstack([SMALL, SMALL[:20] + 1e-4])
PARTNERS = [-1] * len(SMALL) + list(range(20))


@pytest.mark.parametrize("ranks", [None, 2])
def test_alone_and_in_new_processes(ranks):
    partners, distances = mpimst.deduplicate(pd.DataFrame(ROWS), distance=0.01, ranks=ranks)
    assert (partners.dtype, partners.tolist()) == ("int64", PARTNERS)
    np.testing.assert_allclose(distances, [np.nan] * len(SMALL) + [2e-4] * 20)
    partners, _ = mpimst.deduplicate(ROWS[-21:], distance=0.01, against=SMALL[:5].astype(np.float32), ranks=ranks)
    assert partners.tolist() == [-1, 0, 1, 2, 3, 4] + [-1] * 15


def test_from_files(small):
    assert mpimst.deduplicate(small, 0, against=[small])[0].tolist() == list(range(len(SMALL)))


@pytest.mark.mpi
def test_each_rank_gets_the_answer_for_its_own_rows(layout):
    own = split(ROWS, layout)
    partners, distances = mpimst.deduplicate(own, distance=0.01, comm=world())
    assert len(partners) == len(distances) == len(own)
    assert rejoin(partners).tolist() == PARTNERS


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"distance": -1}, "distance is -1"),
        ({"distance": "0.1"}, "distance is '0.1'"),
        ({"distance": 1, "against": SMALL[:, :3]}, "have 3 coordinates, and the input's have 4"),
        ({"distance": 1, "against": [[0, 0, 0, 1], [0, 0, np.nan, 0]]}, "against.*row 1"),
        ({"distance": 1, "metric": "cosine", "against": [[1, 1, 1, 1], [0, 0, 0, 0]]}, "against.*row 1"),
    ],
)
def test_a_bad_argument_is_named(arguments, words):
    with pytest.raises(mpimst.InputError, match=words):
        mpimst.deduplicate(SMALL, **arguments)


def test_a_bad_row_of_the_input_keeps_its_number_beside_another_set():
    with pytest.raises(mpimst.InputError, match=r"row 1\b"):
        mpimst.deduplicate([[1, 1, 1, 1], [0, 0, 0, 0]], distance=1, metric="cosine", against=SMALL)


@pytest.mark.parametrize("ranks", [None, 2])
def test_a_frames_index_comes_back_with_its_labels(ranks):
    points = pd.DataFrame(SMALL, index=pd.Index([f"doc {row}" for row in range(len(SMALL))], name="doc"))
    result = mpimst.solve(points, ranks=ranks, stop_after="tree")
    frame = result.to_frame(k=8)
    pd.testing.assert_index_equal(frame.index, points.index)
    assert frame["label"].tolist() == result.labels(k=8).tolist()
