"""Rows that are hard on a product."""

import numpy as np

from tests.support import blobs

random = np.random.default_rng(0)
PLAIN = random.normal(size=(400, 20))
CASES = {
    "plain": PLAIN.astype(np.float32),
    "half": PLAIN.astype(np.float16),
    "bytes": random.integers(256, size=(400, 20)).astype(np.uint8),
    "far from the origin": (PLAIN + 1e5).astype(np.float32),
    "tight clusters far apart": blobs(400, 20, spread=1e9),
    "an outlier first": np.vstack([PLAIN[:1] * 1e12, PLAIN[1:]]),
    "large float32": (PLAIN * 1e30).astype(np.float32),
    "small float32": (PLAIN * 1e-30).astype(np.float32),
    "near the limit of float32": (PLAIN * 6e37).astype(np.float32),
    "one wide column": PLAIN * np.append(1e4, np.ones(19)),
    "two values": (random.random((400, 300)) < 0.3).astype(np.uint8),
    "1e100": PLAIN * 1e100,
    "1e-100": PLAIN * 1e-100,
}
