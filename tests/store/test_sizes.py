"""The room that a result is expected to need, and the summary's table of its stages."""

import pytest

from mpimst.base.options import Options
from mpimst.cli.display import summary
from mpimst.store.manifest import CLUMP_LINKS, read_whole
from mpimst.store.result import result_size
from tests.support import ROOT


@pytest.fixture(scope="module")
def with_clumps():
    return read_whole(ROOT / "tests/samples/format-1-clumps")


def test_the_room_is_that_of_every_dataset_with_a_clump_for_each_row(with_clumps):
    manifest, arrays = with_clumps
    options = Options(neighbours=manifest["neighbours"], stop_after=manifest["stop_after"])
    missing_clumps = manifest["n"] - manifest["clumps"]
    wanted = sum(array.nbytes for array in arrays.values()) + missing_clumps * arrays[CLUMP_LINKS][0].nbytes
    assert result_size(manifest["n"], options) == wanted


def test_the_table_of_stages_is_aligned(with_clumps):
    table = summary(with_clumps[0]).split("\n\n")[1]
    assert "neighbour graph" in table
    assert len({len(line) for line in table.splitlines()}) == 1
