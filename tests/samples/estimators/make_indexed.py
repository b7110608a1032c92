"""Wrote indexed-*.pickle in this folder, with commit aaa59e6 on the path. They are never written again.

Each holds an estimator that keeps IVF lists, 40 new rows, and what that version answered for them.
"""

import pickle
from pathlib import Path

import numpy as np

import mpimst
from mpimst.api import ivf

ivf._FEWEST_ROWS = 800  # to keep the files small
rng = np.random.default_rng(0)
rows = (8 * np.eye(16)[np.arange(840) % 3] + rng.normal(size=(840, 16))).astype(np.float16)
fitted, new = np.split(rows, [800])

average = mpimst.AverageLinkage(3, metric="cosine").fit(fitted)
transformer = mpimst.KNeighborsTransformer(5).fit(fitted)
for name, model, answer in [
    ("average", average, average.predict(new)),
    ("transformer", transformer, transformer.transform(new).indices),
]:
    assert model._index is not None
    Path(__file__).with_name(f"indexed-{name}.pickle").write_bytes(pickle.dumps((model, new, answer)))
