from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import mpimst

THEMES = ["apple", "river", "engine", "violin", "planet", "東京", "мост", "garden", "hammer", "ocean", "tiger", "cloud"]
MARKUP = "</script><img src=x onerror=document.title=1><!-- $$x$$ @{x}"


class Corpus(NamedTuple):
    out: object
    table: pa.Table
    themes: np.ndarray


@pytest.fixture(scope="session")
def corpus(tmp_path_factory):
    """Each text has its theme's word and its subject's. The first row has 300 copies, which say something else too."""
    random = np.random.default_rng(0)
    subjects = np.append(random.integers(96, size=3700), np.zeros(300, int))
    subjects[0] = 0
    centres = 1.5 * random.normal(size=(12, 16)).repeat(8, axis=0) + 0.7 * random.normal(size=(96, 16))
    rows = (centres[subjects] + 0.8 * random.normal(size=(4000, 16))).astype(np.float32)
    rows[3700:] = rows[0]
    texts = [f"the {THEMES[subject // 8]} of subject{subject}" for subject in subjects]
    texts[3700:] = ["spam " + texts[0]] * 300
    texts[1] += MARKUP
    columns = {
        "id": [f"doc-{row}" for row in range(4000)],
        "text": texts,
        "<i>shelf": subjects // 32,
        "score": rows[:, 0],
    }
    table = pa.table(columns)
    folder = tmp_path_factory.mktemp("corpus")
    pq.write_table(table.append_column("embedding", pa.array(list(rows))), folder / "in.parquet")
    mpimst.solve(folder / "in.parquet", out=folder / "out", keep=",".join(columns), neighbours=10, stop_after="tree")
    return Corpus(folder / "out", table, subjects // 8)
