"""Where a clustering gets a result's datasets from: a folder, or arrays in memory."""

from collections.abc import Iterator
from typing import Protocol

from mpimst.arrays import Array
from mpimst.arrays.store import MemoryStore
from mpimst.store.manifest import Datasets


class Source(Protocol):
    """This rank's share of each dataset, by its name. `Stored` is one. Reading may take rounds."""

    def checked(self, key: str) -> Array: ...

    def checked_blocks(self, key: str) -> Iterator[Array]: ...

    def share_length(self, key: str) -> int: ...


class Held:
    """A source whose datasets are in memory already."""

    def __init__(self, dataset: Datasets) -> None:
        self._dataset = dataset

    def checked(self, key: str) -> Array:
        return self._dataset(key)

    def checked_blocks(self, key: str) -> Iterator[Array]:
        return (block for _, block in MemoryStore(self._dataset(key)).blocks())

    def share_length(self, key: str) -> int:
        return len(self._dataset(key))
