"""The manual's recipes for other tools, with the real packages. scripts/test_recipes installs those, and runs this."""

import io
import json
import re
import shlex
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pandas as pd
import pytest

from tests.slurm import wait_for
from tests.support import ROOT, launch

MANUAL = (ROOT / "docs/topics.md").read_text(encoding="utf-8") + (ROOT / "docs/api.md").read_text(encoding="utf-8")

pytestmark = pytest.mark.recipes


def recipe(word):
    [code] = [code for code in re.findall(r"(?s)```\w+\n(.*?)```", MANUAL) if word in code]
    return code


@pytest.fixture
def exported(corpus, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for arguments in (["rows"], ["topics", "--words=text"]):
        assert launch("export", corpus.out, *arguments, "-o", f"{arguments[0]}.parquet").returncode == 0
    return pd.read_parquet("rows.parquet")


def test_embedding_atlas_serves_the_rows(exported):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    program, *arguments = shlex.split(recipe("embedding-atlas rows").splitlines()[-1])
    command = [
        Path(sys.executable).with_name(program),
        *arguments,
        "--host=127.0.0.1",
        f"--port={port}",
        "--no-auto-port",
    ]

    def fetched(name):
        with suppress(OSError), build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{port}/data/{name}") as answer:
            return answer.read()

    with subprocess.Popen(command, stdin=subprocess.DEVNULL) as server:
        try:
            wait_for(lambda: fetched("metadata.json"), "embedding-atlas")
            shown = json.loads(fetched("metadata.json"))["props"]["data"]
            served = pd.read_parquet(io.BytesIO(fetched("dataset.parquet")))
        finally:
            server.terminate()
    assert (shown["projection"]["x"], shown["text"]) == ("x", "text")
    assert "neighbors" in json.dumps(shown)
    assert served[["x", "y", "text"]].equals(exported[["x", "y", "text"]])
    assert np.array_equal(served["neighbors"][5]["ids"], exported["neighbors"][5]["ids"])


@pytest.mark.filterwarnings("ignore")
def test_datamapplot_takes_the_layers(exported, monkeypatch):
    # It would fetch its fonts from the network.
    monkeypatch.setattr("datamapplot.interactive_helpers.can_reach_google_fonts", lambda **_: False)
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: pytest.fail("it looked up a host"))
    names = {}
    exec("import datamapplot, pandas as pd\n" + recipe("datamapplot.create"), names)
    assert len(names["layers"]) == len(exported.filter(like="layer_").columns)
    assert exported["text"][0].split()[1] in names["layers"][-1][0]
    assert Path("map.html").stat().st_size > 50_000


WITH_SCANPY = """
import mpimst, numpy as np, scanpy as sc
adata, exact = (sc.AnnData(np.random.default_rng(0).normal(size=(200, 20))) for _ in range(2))
{recipe}
sc.pp.neighbors(exact, n_neighbors=15, transformer="sklearn")
# scanpy counts a row among its own 15, but keeps all distances that a transformer gives. So those of 14 are compared.
listed = exact.obsp["distances"].nonzero()
print(abs(adata.obsp["distances"][listed] - exact.obsp["distances"][listed]).max())
print(abs(adata.obsp["connectivities"] - exact.obsp["connectivities"]).max(), adata.obsp["connectivities"].max())
print(*((data.obsp["distances"] > 0).sum() / 200 for data in (adata, exact)))
"""


def test_scanpy_takes_the_transformer():
    script = WITH_SCANPY.format(recipe=recipe("sc.pp.neighbors"))
    done = launch(program=("-c", script), env={"NUMBA_DISABLE_JIT": "1"})  # or UMAP would compile for a minute
    assert done.returncode == 0, done.stderr
    assert list(map(float, done.stdout.split())) == pytest.approx([0, 0, 1, 15, 14], abs=1e-4)
