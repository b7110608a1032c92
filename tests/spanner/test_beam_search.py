import numpy as np
import pytest
from scipy.spatial.distance import cdist

from mpimst.arrays import chunks
from mpimst.mpc.distributed import Distributed
from mpimst.spanner.beam_search import KMeansDepth, nearest_lists
from tests.support import split

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("d", [24, 520])
@pytest.mark.parametrize("at_once", [50, 20, 7], ids=["whole", "in portions", "with a last portion of one"])
def test_every_child_of_a_node_is_ranked(machine, d, at_once):
    random = np.random.default_rng(0)
    centroids = random.normal(size=(50, d)).astype(np.float32)
    queries = split(centroids + 0.1 * random.normal(size=(50, d)).astype(np.float32))
    root = Distributed(machine, split(np.array([[0, 50, 0]])))
    no_links = np.empty((0, 2), np.int64)
    depth = KMeansDepth(root, Distributed(machine, split(centroids)), no_links, 50, list(chunks(50, at_once)))

    found = nearest_lists([depth], queries.__getitem__, np.arange(len(queries)), 50, 1, mask=63) & 63
    assert np.array_equal(found[:, 0], cdist(queries, centroids).argmin(axis=1))
    assert (np.sort(found, axis=1) == np.arange(50)).all()
