"""Wrote the pickles in this folder, with mpimst 0.1.0 (commit 5b0ea08) on the path. They are never written again.

Each holds a fitted estimator, 40 new rows, and the labels that this version predicted for them.
"""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd

import mpimst

rng = np.random.default_rng(0)
centres = 6 * np.eye(3)
fitted = centres[np.arange(90) % 3] + rng.normal(size=(90, 3))
new = centres[np.arange(40) % 3] + rng.normal(size=(40, 3))
new[-1] = -1000

for name, model, rows in [
    ("average", mpimst.AverageLinkage(3), fitted),
    ("average-cosine-float32", mpimst.AverageLinkage(3, metric="cosine"), fitted.astype(np.float32)),
    ("hdbscan-frame", mpimst.HDBSCAN(8), pd.DataFrame(fitted, columns=["x", "y", "z"])),
    ("hdbscan-cosine", mpimst.HDBSCAN(8, 3, metric="cosine"), fitted),
]:
    model.fit(rows)
    Path(__file__).with_name(f"{name}.pickle").write_bytes(pickle.dumps((model, new, model.predict(new))))
