"""The kept columns in a result folder: an Arrow stream for each rank that wrote it, with that rank's input rows."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mpimst.arrays import Ints, bounds
from mpimst.host.files import crc32_of
from mpimst.mpc.machine import Machine
from mpimst.mpc.shares import own_range
from mpimst.readers.arrow.ipc import open_ipc
from mpimst.readers.arrow.library import arrow, load
from mpimst.readers.kept import BATCH_BYTES
from mpimst.readers.kept.from_arrow import column_batches
from mpimst.store.folder import Output, kept_part_names, sync, writing
from mpimst.store.manifest import KEPT, require_kept_part
from mpimst.tables.batches import Kept, coalesced


def write_kept(machine: Machine, output: Output, kept: Kept) -> list[dict[str, Any]]:
    """Write each rank's share aside. Returns the manifest's entry. One round."""
    names = kept_part_names(machine.ranks)
    path = output.aside / names[machine.rank]
    first, last = own_range(machine, kept.n)
    with writing(output.folder / path.name):
        with path.open("wb") as file, arrow().ipc.new_stream(file, kept.schema) as writer:
            for batch in coalesced(kept.batches(first, last), BATCH_BYTES):
                machine.heed_signals()
                writer.write_batch(batch)
        sync(path)
    parts = machine.each([last - first, crc32_of(path)]).tolist()
    return [{"name": name, "rows": rows, "crc32": crc} for name, (rows, crc) in zip(names, parts, strict=True)]


@dataclass(frozen=True)
class StoredColumns:
    paths: list[Path]
    starts: Ints  # the first input row of each part, and then n
    schema: Any

    @classmethod
    def shared(cls, machine: Machine, folder: Path, manifest: Mapping[str, Any]) -> "StoredColumns":
        """The ranks share out the parts, to check them against the manifest. One round."""
        load(folder, "a result with kept columns", machine.budget)
        parts = manifest[KEPT]
        for part in parts[slice(*own_range(machine, len(parts)))]:
            require_kept_part(folder, part)
        machine.barrier()
        paths = [folder / part["name"] for part in parts]
        with open_ipc(paths[0]) as table:
            return cls(paths, bounds(np.array([part["rows"] for part in parts], np.int64)), table.schema)

    @property
    def n(self) -> int:
        return int(self.starts[-1])

    def only(self, names: list[str]) -> "StoredColumns":
        return replace(self, schema=arrow().schema([self.schema.field(name) for name in names]))

    def table(self, first: int, last: int) -> Any:
        """A range of the rows, in memory."""
        return arrow().Table.from_batches(list(coalesced(self.batches(first, last), BATCH_BYTES)), self.schema)

    def batches(self, first: int, last: int) -> Iterator[Any]:
        inside = self.starts.clip(first, last)
        for part in np.flatnonzero(np.diff(inside)).tolist():
            start, stop = (inside[part : part + 2] - self.starts[part]).tolist()
            with open_ipc(self.paths[part]) as table:
                for arrays in column_batches(table, self.schema.names, start, stop):
                    yield arrow().RecordBatch.from_arrays(arrays, schema=self.schema)
