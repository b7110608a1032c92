"""Runs on real embeddings, judged by an independent checker. Skipped without the reference folder."""

import pytest

from tests.support import ROOT, launch

SHARED = ROOT.parent / "shared"


@pytest.mark.skipif(not SHARED.is_dir(), reason="the reference data is absent")
def test_wordnet(tmp_path):
    source = SHARED / "data/wordnet"
    assert launch("run", source, "-o", tmp_path, ranks=4).returncode == 0
    checker = (SHARED / "tools/check_result.py",)
    done = launch(tmp_path, source, "--exact", 78272.14379473, "--max-ratio", 1.005, program=checker)
    assert done.returncode == 0, done.stdout
