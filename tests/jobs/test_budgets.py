"""A budget that an earlier release accepted is still enough."""

import sys

import numpy as np
import pytest

from mpimst.base.options import Options
from mpimst.base.units import MIB
from mpimst.jobs.admission import least_budget, least_to_verify
from mpimst.mpc.shares import Shape
from tests.support import launch, write_shard

OPTIONS = [{}, {"stop_after": "tree"}, {"metric": "cosine"}, {"min_samples": 10}, {"method": "exact"}]
# For (n, d, itemsize, ranks), the least MiB that commit d1daf6d or 5b0ea08 asked: with each of those, and to verify.
ACCEPTED = {
    (100, 20000, 1, 1): [41, 41, 72, 118, 118, 18],
    (769, 4096, 8, 2): [99, 99, 87, 280, 280, 29],
    (5000, 768, 8, 8): [54, 54, 49, 81, 81, 25],
    (5000, 4096, 4, 8): [90, 90, 100, 234, 234, 31],
    (20000, 1536, 8, 16): [90, 90, 87, 143, 143, 41],
    (20000, 4096, 4, 4): [184, 184, 262, 306, 305, 100],
    (100000, 384, 2, 8): [61, 60, 91, 73, 72, 36],
    (100000, 384, 2, 64): [83, 82, 96, 87, 87, 59],
    (100000, 384, 8, 16): [106, 105, 92, 112, 106, 48],
    (100000, 5, 4, 64): [63, 63, 63, 71, 70, 58],
    (100000, 32, 8, 64): [65, 65, 64, 73, 72, 58],
    (100000, 128, 1, 16): [40, 39, 46, 51, 50, 30],
    (100000, 768, 4, 3): [193, 191, 291, 216, 202, 129],
    (1000000, 2, 8, 2): [244, 211, 248, 745, 684, 209],
    (1000000, 128, 1, 16): [71, 67, 111, 138, 131, 67],
    (1000000, 1536, 8, 1024): [230, 230, 194, 235, 234, 110],
    (10000000, 384, 2, 8): [1618, 1542, 3449, 2928, 2775, 1542],
    (10000000, 768, 4, 64): [649, 639, 1106, 808, 789, 617],
    (1000000000, 384, 4, 1024): [2227, 2168, 3658, 3314, 3195, 2168],
}


@pytest.mark.parametrize("shape", ACCEPTED, ids=str)
def test_no_least_budget_has_grown(shape):
    now = [least_budget(Shape(*shape), Options(**options)) for options in OPTIONS] + [least_to_verify(Shape(*shape))]
    assert (np.array(now) / MIB <= ACCEPTED[shape]).all(), np.array(now) / MIB


@pytest.mark.skipif(sys.platform != "linux", reason="the kernel's limit is Linux's")
def test_wide_rows_that_crowd_into_one_ivf_list_run_and_verify_at_the_least_budget(tmp_path):
    """The shortest rows are nearest to all, so one centroid takes most of a sample, and one rank receives it."""
    random = np.random.default_rng(0)
    rows = random.standard_normal((6000, 1536)) * random.uniform(0.1, 1, (6000, 1))
    source = write_shard(tmp_path / "in.h5", rows)
    shape = Shape(*rows.shape, rows.itemsize, 4)
    for command, least in (
        (("run", source, "-o", tmp_path / "out", "--polish", 0), least_budget(shape, Options(polish=0))),
        (("verify", tmp_path / "out", source), least_to_verify(shape)),
    ):
        done = launch(*command, "--memory", f"{-(-least // MIB)}M", ranks=shape.ranks)
        assert done.returncode == 0, done.stderr
