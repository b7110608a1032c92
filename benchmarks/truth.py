"""The true neighbours of a sample of rows, by NumPy alone, and how near a forest or a neighbour graph comes to them."""

import numpy as np

SAMPLE = 2000
NEIGHBOURS = 15
_ROWS_AT_ONCE = 20_000
_TIE = 1 + 1e-4
_EQUAL = 1e-4  # times the rows' mean squared length. Products in float32 cannot tell a lesser squared distance from 0


def lengths(points: np.ndarray, u: np.ndarray, v: np.ndarray) -> np.ndarray:
    parts = zip(np.array_split(u, 100), np.array_split(v, 100), strict=True)  # to keep the copies in float64 small
    return np.concatenate([np.linalg.norm(points[a].astype(float) - points[b], axis=1) for a, b in parts])


class Truth:
    """For each of the sampled `rows`, the distances to its nearest other rows and to the nearest that differs."""

    def __init__(self, points: np.ndarray) -> None:
        self.points = points
        self.rows = np.sort(np.random.default_rng(0).permutation(len(points))[:SAMPLE])
        queries = points[self.rows].astype(np.float32)
        query_norms = np.vecdot(queries, queries)[:, None]
        self._equal = np.sqrt(_EQUAL * query_norms.mean())

        nearest = np.full((len(queries), NEIGHBOURS + 1), np.inf, np.float32)  # squared, with the row itself
        distinct = np.full(len(queries), np.inf, np.float32)
        for start in range(0, len(points), _ROWS_AT_ONCE):
            block = points[start : start + _ROWS_AT_ONCE].astype(np.float32)
            squares = queries @ (-2 * block.T)
            squares += np.vecdot(block, block)
            squares += query_norms
            distinct = np.minimum(distinct, squares.min(axis=1, initial=np.inf, where=squares > self._equal**2))
            improved = np.flatnonzero(squares.min(axis=1) < nearest[:, -1])
            both = np.partition(np.hstack([nearest[improved], squares[improved]]), NEIGHBOURS, axis=1)
            nearest[improved] = np.sort(both[:, : NEIGHBOURS + 1], axis=1)
        self._nearest = np.sqrt(nearest[:, 1:].clip(0))
        self._distinct = np.sqrt(distinct)

    def gap(self, edges: np.ndarray, weights: np.ndarray) -> float:
        """The sampled rows' lightest edges over their true nearest distances. Rows that have a copy are left out."""
        lightest = np.full(len(self.points), np.inf)
        np.minimum.at(lightest, edges.ravel(), weights.repeat(2))
        counts = (self._nearest[:, 0] > self._equal) & np.isfinite(lightest[self.rows])
        return float(lightest[self.rows][counts].sum() / self._distinct[counts].sum())

    def recall(self, neighbours: np.ndarray) -> float:
        """The share of the true 15 nearest that are listed, or of 14 if a list of 15 holds the row itself."""
        listed = neighbours[self.rows]
        is_itself = listed == self.rows[:, None]
        k = min(listed.shape[1] - int(is_itself.any(axis=1).mean() > 0.5), NEIGHBOURS)
        distances = lengths(self.points, self.rows.repeat(listed.shape[1]), listed.ravel()).reshape(listed.shape)
        radii = np.maximum(_TIE * self._nearest[:, k - 1 : k], self._equal)
        hits = (distances <= radii) & (listed >= 0) & ~is_itself
        return float(np.minimum(hits.sum(axis=1), k).mean() / k)
