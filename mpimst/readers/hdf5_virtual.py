"""Virtual datasets, read from their sources one at a time.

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

# tests/readers/test_memory.py holds these against measured peaks.
_RESHAPING_BYTES = 48  # for each value and axis: six arrays of int64, most of them within np.unique
_MAPPING_BYTES = 24 * KIB  # mostly HDF5's copies of its selections


class Mapping(NamedTuple):
    """The values that are `taken` from a source fill a selection of the virtual dataset, both in row order."""

    label: str  # the source, as the file names it
    source: Storage
    taken: Axes
    filled: Axes

    @property
    def reshapes(self) -> bool:
        """By more than adding or dropping axes of length 1."""
        return _squeezed_shape(self.taken) != _squeezed_shape(self.filled)

    @property
    def temporary_bytes(self) -> int:
        reshaping = _RESHAPING_BYTES * len(self.taken) if self.reshapes else 0
        return self.source.temporary_bytes + reshaping

    def take(self, positions: Sequence[Ints]) -> Array:
        """The values at the product of these positions in the `filled` axes, in row order."""
        if not self.reshapes:
            # The axes that are longer than 1 pair up in order.
            along_long_axes = (along for along, axis in zip(positions, self.filled, strict=True) if len(axis) > 1)
            indices = [axis.at(next(along_long_axes) if len(axis) > 1 else np.arange(1)) for axis in self.taken]
            return self.source.take(indices)
        # The values are no product in the source. So read the least product that holds them, and pick them out.
        flat = np.ravel_multi_index(np.ix_(*positions), shape_of(self.filled)).ravel()
        indices = []
        picks = []
        for axis, along in zip(self.taken, np.unravel_index(flat, shape_of(self.taken)), strict=True):
            distinct, pick = np.unique(along, return_inverse=True)
            indices.append(axis.at(distinct))
            picks.append(pick)
        return self.source.take(indices)[tuple(picks)]


class VirtualStorage(Storage):
    def __init__(self, dataset: h5py.Dataset, mappings: list[Mapping]) -> None:
        declared = declared_shape(dataset)
        self._mappings = [mapping for mapping in mappings if 0 not in shape_of(mapping.filled)]
        # Each mapping's bounding box, as (mapping, axis).
        starts = [axis.run_starts[0] for mapping in self._mappings for axis in mapping.filled]
        ends = [axis.end for mapping in self._mappings for axis in mapping.filled]
        self._box_starts = np.array(starts, np.int64).reshape(-1, len(declared))
        self._box_ends = np.array(ends, np.int64).reshape(-1, len(declared))
        # Unlimited mappings reach past the declared shape.
        super().__init__(dataset, tuple(np.vstack([self._box_ends, declared]).max(axis=0).tolist()))

        size = math.prod(self.shape)
        filled = sum(math.prod(shape_of(mapping.filled)) for mapping in mappings)
        if filled < size:
            raise DatasetError(f"is virtual, and no source fills {size - filled:,} of its {size:,} values")
        sources = {mapping.source for mapping in mappings}
        self.chunks = max((mapping.source.chunks for mapping in mappings), key=math.prod, default=())
        self.index_bytes = len(mappings) * _MAPPING_BYTES + sum(source.index_bytes for source in sources)
        own_bytes = 2 * (self.dtype.itemsize + 1)  # a source's value and its converted copy, and two flags
        self.temporary_bytes = own_bytes + max((mapping.temporary_bytes for mapping in mappings), default=0)

    def take(self, wanted: Sequence[Ints]) -> Array:
        values = np.empty([len(indices) for indices in wanted], self.dtype)
        filled = np.zeros(values.shape, bool)
        lowest = [indices[0] for indices in wanted]
        highest = [indices[-1] for indices in wanted]
        overlaps = ((self._box_starts <= highest) & (self._box_ends > lowest)).all(axis=1)
        for number in np.flatnonzero(overlaps):
            mapping = self._mappings[number]
            found = [axis.find(indices) for axis, indices in zip(mapping.filled, wanted, strict=True)]
            held, positions = zip(*found, strict=True)
            shape = [len(along) for along in held]
            if 0 not in shape:
                with _blaming(mapping.label):
                    values[grid(held)] = self._converted(mapping.take(positions)).reshape(shape)
                filled[grid(held)] = True
        # The mappings have enough values in all, but they may overlap.
        if not filled.all():
            first_gap = np.unravel_index(filled.argmin(), filled.shape)
            where = [int(indices[along]) for indices, along in zip(wanted, first_gap, strict=True)]
            raise DatasetError(f"is virtual, and no source fills its value at {where}")
        return values

    def _converted(self, given: Array) -> Array:
        with np.errstate(all="ignore"):
            values = given.astype(self.dtype, copy=False)
        if self.dtype.kind != "f" and not np.array_equal(values, given):
            raise DatasetError(f"holds values that do not fit {self.dtype}")
        return values


def declared_shape(dataset: h5py.Dataset) -> tuple[int, ...]:
    """To give a virtual dataset's present shape, HDF5 would open the sources of its unlimited mappings."""
    if dataset.is_virtual:
        properties = dataset.id.get_create_plist()
        if properties.get_virtual_count():
            return properties.get_virtual_vspace(0).shape
    return dataset.shape or ()


class Resolver:
    """Follows a dataset to its values, and looks at each source once. A `holder` is the file that names a source."""

    def __init__(self, budget: Budget, takes_any_type: bool = False) -> None:
        self._budget = budget
        self._takes_any_type = takes_any_type
        self._depth = 0
        self._sources: dict[tuple[Path, str], Storage] = {}
        self._old_name_of: dict[Path, str] = {}  # for each source that has moved

    def storage_of(self, dataset: h5py.Dataset, path: Path, name: str) -> Storage:
        is_usable = self._takes_any_type or dataset.dtype.kind in "biuf"
        if not is_usable or not declared_shape(dataset):
            raise DatasetError("is not an array of real numbers")
        if not dataset.is_virtual:
            return ExternalStorage(dataset) if dataset.external else InternalStorage(dataset, path, name, self._budget)
        if self._depth == DEEPEST:
            raise _TooDeepError(f"is virtual, and its sources lead back to it or are nested over {DEEPEST} deep")
        self._depth += 1
        mappings = list(self._mappings(dataset))
        self._depth -= 1
        return VirtualStorage(dataset, mappings)

    def _mappings(self, dataset: h5py.Dataset) -> Iterator[Mapping]:
        properties = dataset.id.get_create_plist()
        holder = Path(dataset.file.filename)
        for index in range(properties.get_virtual_count()):
            space = properties.get_virtual_vspace(index)
            if space.get_select_type() == h5py.h5s.SEL_NONE:
                continue
            filled = selected(space) or whole(space.shape)
            taken = selected(properties.get_virtual_srcspace(index))
            file = properties.get_virtual_filename(index)
            name = properties.get_virtual_dsetname(index)
            if _is_pattern(file) or _is_pattern(name):
                for number in range(_count_sources(holder, file, name)):
                    block = tuple(axis.repetition(number) for axis in filled)
                    yield self._mapping(holder, _expanded(file, number), _expanded(name, number), taken, block)
            else:
                yield self._mapping(holder, _expanded(file, 0), _expanded(name, 0), taken, filled)

    def _mapping(self, holder: Path, file: str, name: str, taken: Axes | None, filled: Axes) -> Mapping:
        label = repr(name) if file == "." else file
        with _blaming(label):
            source = self._source(holder, file, name)
            misfit = DatasetError(f"has shape {source.shape}, which does not fit what is mapped from it")
            taken = taken or whole(source.shape)
            if len(taken) != len(source.shape):
                raise misfit
            # An unlimited axis takes all that the source has, and the one that it fills grows to hold as many values.
            with_sizes = zip(taken, source.shape, strict=True)
            taken = tuple(axis.limited(int(axis.count_below(np.array(size)))) for axis, size in with_sizes)
            values = math.prod(shape_of(taken))
            across_limited_axes = math.prod(axis.length for axis in filled if axis.length)
            filled = tuple(axis.limited(values // across_limited_axes) for axis in filled)
            is_inside = all(axis.end <= size for axis, size in zip(taken, source.shape, strict=True))
            if not is_inside or values != math.prod(shape_of(filled)):
                raise misfit
            return Mapping(label, source, taken, filled)

    def _source(self, holder: Path, file: str, name: str) -> Storage:
        path = _source_path(holder, file)
        if path is None:
            raise DatasetError("is missing")
        has_moved = Path(file).is_absolute() and path != Path(file)
        if has_moved and self._old_name_of.setdefault(path, file) != file:
            raise DatasetError(f"is missing, and {path} stands for {self._old_name_of[path]} already")
        if (path, name) not in self._sources:
            with open_file(path) as opened:
                dataset = opened.get(name)
                if not isinstance(dataset, h5py.Dataset):
                    raise DatasetError(f"has no dataset {name!r}")
                self._sources[path, name] = self.storage_of(dataset, path, name)
        return self._sources[path, name]


class _TooDeepError(DatasetError):
    """Said once, and not for each source on the way."""


@contextmanager
def _blaming(label: str) -> Iterator[None]:
    """Name the source in any fault that arises inside."""
    try:
        yield
    except _TooDeepError:
        raise
    except DatasetError as error:
        raise DatasetError(f"is virtual, and its source {label} {error}") from None
    except InputError as error:
        raise DatasetError(f"is virtual, and its source {label} does not open ({error})") from error


def _squeezed_shape(axes: Axes) -> list[int]:
    return [len(axis) for axis in axes if len(axis) > 1]


def _source_path(holder: Path, file: str) -> Path | None:
    return holder if file == "." else locate(file, holder)


def _is_pattern(name: str) -> bool:
    return _expanded(name, 0) != _expanded(name, 1)


def _expanded(name: str, number: int) -> str:
    """In the name of a source, %b stands for its number and %% for a percent sign."""
    return re.sub("%[%b]", lambda match: str(number) if match[0] == "%b" else "%", name)


def _count_sources(holder: Path, file: str, name: str) -> int:
    """Of a pattern. HDF5 would stop at the first that is missing, and drop the rest."""

    def exists(number: int) -> bool:
        path = _source_path(holder, _expanded(file, number))
        if not path or _is_pattern(file):
            return bool(path)
        with open_file(path) as opened:
            return _expanded(name, number) in opened

    first_missing = next(number for number in count() if not exists(number))
    if first_missing == 0 or any(map(exists, range(first_missing + 1, first_missing + 1 + LOOK_AHEAD))):
        missing = _expanded(file if _is_pattern(file) else name, first_missing)
        raise DatasetError(f"is virtual, and its source {missing} is missing")
    return first_missing
