"""VirtualStorage datasets, read from their sources one at a time.

HDF5's own reading keeps every source open, and makes up a fill value for each that it cannot open or read.
"""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from mpimst.arrays import Array, Ints
from mpimst.base.errors import InputError
from mpimst.base.units import KIB
from mpimst.host.budget import Budget
from mpimst.host.hdf5 import open_file
from mpimst.readers.hdf5_selections import Axes, DatasetError, selected, shape_of, whole
from mpimst.readers.hdf5_storage import ExternalStorage, InternalStorage, Storage, grid, locate

DEEPEST = 32  # virtual datasets within one another
LOOK_AHEAD = 100  # numbers past a pattern's first missing one
_RESHAPING_BYTES = 48  # for each value and axis
_MAPPING_BYTES = 24 * KIB  # mostly HDF5's copies of its selections


class Mapping(NamedTuple):
    label: str  # the source, as the file names it
    source: Storage
    taken: Axes
    filled: Axes

    @property
    def reshapes(self) -> bool:
        return [len(axis) for axis in self.taken if len(axis) > 1] != [len(a) for a in self.filled if len(a) > 1]

    def take(self, places: Sequence[Ints]) -> Array:
        """The values at these places of the `filled` axes, in row order."""
        if not self.reshapes:
            long = (some for some, axis in zip(places, self.filled, strict=True) if len(axis) > 1)
            return self.source.take([axis.at(next(long) if len(axis) > 1 else np.arange(1)) for axis in self.taken])
        flat = np.ravel_multi_index(np.ix_(*places), shape_of(self.filled)).ravel()
        found = [np.unique(some, return_inverse=True) for some in np.unravel_index(flat, shape_of(self.taken))]
        box = self.source.take([axis.at(some) for axis, (some, _) in zip(self.taken, found, strict=True)])
        return box[tuple(inverse for _, inverse in found)]


class VirtualStorage(Storage):
    def __init__(self, dataset: h5py.Dataset, mappings: list[Mapping]) -> None:
        declared = declared_shape(dataset)
        self.mappings = [mapping for mapping in mappings if all(shape_of(mapping.filled))]
        boxes = [[(axis.starts[0], axis.end) for axis in mapping.filled] for mapping in self.mappings]
        self.lows, self.ends = np.array(boxes, np.int64).reshape(-1, len(declared), 2).transpose(2, 0, 1)
        super().__init__(dataset, tuple(np.vstack([self.ends, declared]).max(axis=0).tolist()))
        filled, size = sum(math.prod(shape_of(mapping.filled)) for mapping in mappings), math.prod(self.shape)
        if filled < size:
            raise DatasetError(f"is virtual, and no source fills {size - filled:,} of its {size:,} values")
        self.chunks = max((mapping.source.chunks for mapping in mappings), key=math.prod, default=())
        self.index_size = len(mappings) * _MAPPING_BYTES + sum(one.index_size for one in {m.source for m in mappings})
        works = (one.source.work + one.reshapes * _RESHAPING_BYTES * len(one.taken) for one in mappings)
        self.work = max(works, default=0) + 2 * self.dtype.itemsize + 2

    def take(self, wanted: Sequence[Ints]) -> Array:
        values = np.empty([len(some) for some in wanted], self.dtype)
        filled = np.zeros(values.shape, bool)
        near = (self.lows <= [some[-1] for some in wanted]) & (self.ends > [some[0] for some in wanted])
        for mapping in (self.mappings[number] for number in np.flatnonzero(near.all(axis=1))):
            held, places = zip(
                *(axis.find(some) for axis, some in zip(mapping.filled, wanted, strict=True)), strict=True
            )
            if all(map(len, held)):
                with _blaming(mapping.label):
                    values[grid(held)] = self._converted(mapping.take(places)).reshape([len(some) for some in held])
                filled[grid(held)] = True
        if not filled.all():
            place = np.unravel_index(filled.argmin(), filled.shape)
            at = [int(some[index]) for some, index in zip(wanted, place, strict=True)]
            raise DatasetError(f"is virtual, and no source fills its value at {at}")
        return values

    def _converted(self, given: Array) -> Array:
        with np.errstate(all="ignore"):
            values = given.astype(self.dtype, copy=False)
        if self.dtype.kind != "f" and not np.array_equal(values, given):
            raise DatasetError(f"holds values that do not fit {self.dtype}")
        return values


def declared_shape(dataset: h5py.Dataset) -> tuple[int, ...]:
    """To give a virtual dataset's present shape, HDF5 would open the sources of its unlimited mappings."""
    if dataset.is_virtual and (layout := dataset.id.get_create_plist()).get_virtual_count():
        return layout.get_virtual_vspace(0).shape
    return dataset.shape or ()


class Resolver:
    """Follows a dataset to its values, and looks at each source once."""

    def __init__(self, budget: Budget) -> None:
        self._budget, self._depth = budget, 0
        self._known: dict[tuple[Path, str], Storage] = {}
        self._names: dict[Path, str] = {}  # by which moved sources were found

    def values(self, dataset: h5py.Dataset, path: Path, name: str) -> Storage:
        if dataset.dtype.kind not in "biuf" or not declared_shape(dataset):
            raise DatasetError("is not an array of real numbers")
        if not dataset.is_virtual:
            return ExternalStorage(dataset) if dataset.external else InternalStorage(dataset, path, name, self._budget)
        if self._depth == DEEPEST:
            raise _Endless(f"is virtual, and its sources lead back to it or are nested over {DEEPEST} deep")
        self._depth += 1
        mappings = list(self._mappings(dataset))
        self._depth -= 1
        return VirtualStorage(dataset, mappings)

    def _mappings(self, dataset: h5py.Dataset) -> Iterator[Mapping]:
        layout, holder = dataset.id.get_create_plist(), Path(dataset.file.filename)
        for number in range(layout.get_virtual_count()):
            space = layout.get_virtual_vspace(number)
            if space.get_select_type() == h5py.h5s.SEL_NONE:
                continue
            filled, taken = selected(space) or whole(space.shape), selected(layout.get_virtual_srcspace(number))
            file, name = layout.get_virtual_filename(number), layout.get_virtual_dsetname(number)
            if _is_pattern(file) or _is_pattern(name):
                for turn in range(_turns(holder, file, name)):
                    block = tuple(axis.turn(turn) for axis in filled)
                    yield self._mapping(holder, _spelled(file, turn), _spelled(name, turn), taken, block)
            else:
                yield self._mapping(holder, _spelled(file, 0), _spelled(name, 0), taken, filled)

    def _mapping(self, holder: Path, file: str, name: str, taken: Axes | None, filled: Axes) -> Mapping:
        label = repr(name) if file == "." else file
        with _blaming(label):
            source = self._source(holder, file, name)
            taken = taken or whole(source.shape)
            if len(taken) == len(source.shape):
                sizes = zip(taken, source.shape, strict=True)
                taken = tuple(axis.limited(int(axis.below(np.array(size)))) for axis, size in sizes)
                across = math.prod(axis.length for axis in filled if axis.length)
                filled = tuple(axis.limited(math.prod(shape_of(taken)) // across) for axis in filled)
                inside = all(axis.end <= size for axis, size in zip(taken, source.shape, strict=True))
                if inside and math.prod(shape_of(taken)) == math.prod(shape_of(filled)):
                    return Mapping(label, source, taken, filled)
            raise DatasetError(f"has shape {source.shape}, which does not fit what is mapped from it")

    def _source(self, holder: Path, file: str, name: str) -> Storage:
        if not (path := holder if file == "." else locate(file, holder)):
            raise DatasetError("is missing")
        if Path(file).is_absolute() and path != Path(file) and self._names.setdefault(path, file) != file:
            raise DatasetError(f"is missing, and {path} stands for {self._names[path]} already")
        if (path, name) not in self._known:
            with open_file(path) as opened:
                if not isinstance(dataset := opened.get(name), h5py.Dataset):
                    raise DatasetError(f"has no dataset {name!r}")
                self._known[path, name] = self.values(dataset, path, name)
        return self._known[path, name]


class _Endless(DatasetError):
    """Said once, and not for each source on the way."""


@contextmanager
def _blaming(label: str) -> Iterator[None]:
    try:
        yield
    except _Endless:
        raise
    except DatasetError as flaw:
        raise DatasetError(f"is virtual, and its source {label} {flaw}") from None
    except InputError as error:
        raise DatasetError(f"is virtual, and its source {label} does not open ({error})") from error


def _is_pattern(name: str) -> bool:
    return _spelled(name, 0) != _spelled(name, 1)


def _spelled(name: str, turn: int) -> str:
    return re.sub("%([%b])", lambda found: str(turn) if found[1] == "b" else "%", name)


def _turns(holder: Path, file: str, name: str) -> int:
    """How many sources a pattern has. HDF5 would stop at the first that is missing, and drop the rest."""

    def exists(turn: int) -> bool:
        path = holder if file == "." else locate(_spelled(file, turn), holder)
        if not path or _is_pattern(file):
            return bool(path)
        with open_file(path) as opened:
            return _spelled(name, turn) in opened

    turns = next(turn for turn in count() if not exists(turn))
    if not turns or any(map(exists, range(turns + 1, turns + 1 + LOOK_AHEAD))):
        raise DatasetError(
            f"is virtual, and its source {_spelled(file if _is_pattern(file) else name, turns)} is missing"
        )
    return turns
