"""Runs on real embeddings, against the exact tree.

The sentences are the lines of prose in scikit-learn's source, and their embeddings are means of WordLlama's word
vectors. Both come with those packages. The larger test needs a reference folder beside the project.
"""

import json
import re
from importlib.metadata import distribution
from pathlib import Path

import numpy as np
import pytest
import sklearn
from safetensors.numpy import load_file

from mpimst.base.options import Options
from mpimst.jobs.plan import Job
from mpimst.mpc.shares import Shape
from tests.support import ROOT, assert_valid, launch, read_result, write_shard

SHARED = ROOT.parent / "shared"
SENTENCES = 12_000  # enough for dozens of IVF lists, of which a point probes only some
RANKS = 3

PROSE = re.compile(r"\s*(# )?([A-Za-z]+[,.]? ){5}")  # a line that begins with five words
WORD_START = "\N{LOWER ONE EIGHTH BLOCK}"  # how the vocabulary marks a token that begins a word


def sentences():
    for path in sorted(Path(sklearn.__file__).parent.rglob("*.py")):
        for line in path.read_text(encoding="utf-8").splitlines():
            if PROSE.match(line):
                yield line


@pytest.fixture(scope="module")
def embeddings():
    """(SENTENCES, 256) unit rows in float16. As in users' data, many are exact or near copies.

    WordLlama's files are read directly, since its own loader may try to download them.
    """
    package = distribution("wordllama").locate_file("wordllama")
    vectors = load_file(package / "weights/l2_supercat_256.safetensors")["embedding.weight"]
    tokenizer = json.loads((package / "tokenizers/l2_supercat_tokenizer_config.json").read_text(encoding="utf-8"))
    vocabulary = tokenizer["model"]["vocab"]
    rows = []
    for sentence in sentences():
        words = [WORD_START + word for word in re.findall("[a-z]+", sentence.lower())]
        tokens = [vocabulary[word] for word in words if word in vocabulary]
        if tokens:
            mean = vectors[tokens].mean(axis=0, dtype=np.float32)
            rows.append(mean / np.linalg.norm(mean))
    return np.random.default_rng(0).permutation(rows)[:SENTENCES].astype(np.float16)


@pytest.fixture(scope="module")
def exact_weight(embeddings):
    """By Prim's algorithm, on all pairs of distinct rows."""
    rows = np.unique(embeddings, axis=0).astype(np.float32)
    squared_norms = np.square(rows).sum(axis=1)
    is_outside = np.ones(len(rows), bool)
    least = np.full(len(rows), np.inf)  # each row's squared distance to the tree, while it is outside
    parent = np.zeros(len(rows), int)  # the tree's row at that distance
    newest = 0
    for _ in range(len(rows) - 1):
        is_outside[newest] = False
        least[newest] = np.inf
        squares = squared_norms + squared_norms[newest] - 2 * (rows @ rows[newest])
        is_nearer = is_outside & (squares < least)
        least[is_nearer] = squares[is_nearer]
        parent[is_nearer] = newest
        newest = least.argmin()
    return np.linalg.norm(rows.astype(float) - rows[parent], axis=1).sum()


def run_on(embeddings, folder, *options):
    source = write_shard(folder / "sentences.h5", embeddings)
    done = launch("run", source, "-o", folder / "out", *options, ranks=RANKS)
    assert done.returncode == 0, done.stderr
    result = read_result(folder / "out")
    assert_valid(result, embeddings)
    return result


def test_the_default_is_near_the_exact_tree_and_costs_what_plan_says(tmp_path, embeddings, exact_weight):
    assert embeddings.shape == (SENTENCES, 256)
    result = run_on(embeddings, tmp_path, "--memory", "256M")
    assert 1 - 1e-6 <= result["mst_weight"] / exact_weight <= 1.003  # with room for other versions of the sentences
    assert result["tour_length"] / exact_weight <= 1.2
    job = Job(Shape(*embeddings.shape, embeddings.itemsize, RANKS), Options())
    assert job.rounds(result["memory_budget"]) == pytest.approx(result["rounds"], rel=0.35)


def test_the_exact_method_finds_the_exact_tree(tmp_path, embeddings, exact_weight):
    result = run_on(embeddings, tmp_path, "--method", "exact", "--polish", 0)
    assert result["mst_weight"] == pytest.approx(exact_weight, rel=1e-6)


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
