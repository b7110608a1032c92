"""Inputs on which every method is tried."""

import numpy as np

from tests.support import blobs

random = np.random.default_rng(0)
PLAIN = random.normal(size=(900, 40))
CASES = {
    "plane": random.random((3000, 2)),
    "clusters": blobs(3000, 48).astype(np.float32),
    "half": PLAIN.astype(np.float16),
    "bytes": random.integers(256, size=(900, 7)).astype(np.uint8),
    "signed bytes": random.integers(-128, 128, (900, 7)).astype(np.int8),
    "repeats": PLAIN[random.integers(300, size=900)],
    "lattice": np.indices((12, 12, 12)).reshape(3, -1).T,
    "one column": random.random((900, 1)),
    "wide": random.normal(size=(60, 20_000)).astype(np.float32),
    "far from the origin": (PLAIN + 1e5).astype(np.float32),
    "tight clusters far apart": blobs(900, 6, spread=1e9),
    "an outlier": np.vstack([PLAIN, np.full((1, 40), 1e12)]),
    "1e100": PLAIN * 1e100,
    "1e-100": PLAIN * 1e-100,
}
