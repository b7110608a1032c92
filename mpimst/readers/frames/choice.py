"""Which columns of a frame are the coordinates.

A frame of numbers alone is a matrix, and is taken whole. Any other is a table: it gives its one column of vectors, or
else its columns of numbers but for ids and labels.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from mpimst.base.errors import InputError
from mpimst.readers.columns import is_label, listed
from mpimst.readers.frames.frame import ColumnKind, Frame, FrameColumn, owner_of, side_by_side
from mpimst.readers.objects import Rows


def frame_rows(frame: Frame, wanted: Sequence[Hashable] | None = None) -> Rows:
    """The columns named in `wanted`, in that order; or else those that the rules choose."""
    if not frame.length or not frame.columns:
        return Rows.of(np.empty((frame.length, 0)))
    if wanted is not None and not _is_bare_matrix(frame, wanted):
        return _named_columns(frame, wanted)
    matrix = frame.as_matrix(range(len(frame.columns)))
    if matrix is not None:
        return _whole(frame, matrix)
    kinds = [column.kind() for column in frame.columns]
    if all(kind is ColumnKind.NUMBERS for kind in kinds):
        return _whole(frame, side_by_side(frame.columns, may_round=False))
    return _chosen_columns(frame, kinds)


def _is_bare_matrix(frame: Frame, wanted: Sequence[Hashable]) -> bool:
    """Whether the columns are merely numbered, as by `pandas.DataFrame(array)`, and not with the wanted numbers."""
    names = [column.name for column in frame.columns]
    return not any(isinstance(name, str) for name in names) and not set(wanted) <= set(names)


def _named_columns(frame: Frame, wanted: Sequence[Hashable]) -> Rows:
    names = [column.name for column in frame.columns]
    counts = Counter(names)
    missing = [name for name in wanted if not counts[name]]
    if missing:
        raise InputError(f"the frame lacks columns that were fitted: {_listed(missing)}. It has {_listed(names)}")
    repeated = [name for name in wanted if counts[name] > 1]
    if repeated:
        raise InputError(f"the frame has several columns named {repeated[0]!r}")

    position_of = {name: position for position, name in enumerate(names)}
    positions = [position_of[name] for name in wanted]
    columns = [frame.columns[position] for position in positions]
    rows = frame.as_matrix(positions)
    if rows is None:
        rows = _read(columns, columns[0].kind())
    are_numbers = rows.shape[1] == len(wanted)
    return replace(rows, columns=tuple(wanted), is_choice=True, warning=_doubt(wanted) if are_numbers else "")


def _whole(frame: Frame, rows: Rows) -> Rows:
    names = tuple(column.name for column in frame.columns)
    return replace(rows, columns=names, warning=_doubt(names))


def _doubt(coordinates: Sequence[Hashable]) -> str:
    """A warning, if any of these columns is named like an id or a label."""
    labels = [name for name in coordinates if is_label(str(name))]
    if not labels:
        return ""
    return f"a frame of numbers is taken whole, so these are coordinates too: {_listed(labels)}"


def _chosen_columns(frame: Frame, kinds: Sequence[ColumnKind]) -> Rows:
    names = [column.name for column in frame.columns]
    positions = _choose(names, kinds)
    rows = _read([frame.columns[position] for position in positions], kinds[positions[0]])
    taken = [names[position] for position in positions]
    left_out = [names[position] for position in sorted(set(range(len(names))) - set(positions))]
    warning = ""
    if left_out:
        warning = f"the frame's coordinates are from {_listed(taken)}; left out: {_listed(left_out, 40)}"
    return replace(rows, columns=tuple(taken), is_choice=True, warning=warning)


def _choose(names: Sequence[Hashable], kinds: Sequence[ColumnKind]) -> list[int]:
    """The positions of a table's coordinates."""
    vectors = [position for position, kind in enumerate(kinds) if kind is ColumnKind.VECTORS]
    if len(vectors) > 1:
        candidates = _listed(names[position] for position in vectors)
        raise InputError(f"the frame has several columns of vectors. Pass one: {candidates}")
    if vectors:
        return vectors
    if ColumnKind.PACKED in kinds:
        raise InputError(
            f"the frame's column {names[kinds.index(ColumnKind.PACKED)]!r} may hold vectors, "
            "as text, bytes or records. "
            "Turn its entries into lists or arrays of numbers, or drop it"
        )
    numbers = [position for position, kind in enumerate(kinds) if kind is ColumnKind.NUMBERS]
    coordinates = [position for position in numbers if not is_label(str(names[position]))]
    if not coordinates:
        raise InputError(f"the frame has no column of coordinates, only {_listed(names)}")
    return coordinates


def _read(columns: Sequence[FrameColumn], kind_of_first: ColumnKind) -> Rows:
    if len(columns) == 1 and kind_of_first is ColumnKind.VECTORS:
        return columns[0].vectors(owner_of(columns[0]))
    return side_by_side(columns, may_round=False)


def _listed(names: Iterable[Hashable], most: int = 12) -> str:
    return listed([repr(name) for name in names], most)
