"""Runs on real embeddings, judged by an independent checker. Skipped without the reference folder."""

import pytest

from tests.support import ROOT, launch

SHARED = ROOT.parent / "shared"


@pytest.mark.skipif(not SHARED.is_dir(), reason="the reference data is absent")
@pytest.mark.parametrize(
    ("name", "exact", "ratio", "options"),
    [
        ("wordnet", 78272.14379473, 1.002, []),
        ("wordnet/shard-0000.h5", 21668.95742834, 1.3, ["--spanner", "lsh"]),
        ("wordnet/shard-0000.h5", 21668.95742834, 1 + 1e-7, ["--method", "exact"]),
    ],
)
def test_wordnet(tmp_path, name, exact, ratio, options):
    source = SHARED / "data" / name
    assert launch("run", source, "-o", tmp_path, *options, ranks=4).returncode == 0
    done = launch(tmp_path, source, "--exact", exact, "--max-ratio", ratio, program=(SHARED / "tools/check_result.py",))
    assert done.returncode == 0, done.stdout
