"""From Arrow's arrays to NumPy's. Arrow's own conversions are avoided, since they import pandas where they can."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mpimst.arrays import Array
from mpimst.readers.arrow.library import arrow
from mpimst.readers.vectors import FieldError, are_sparks_fields, densify, vector_of_width, width_of, wrong_length


class RowError(Exception):
    """The row within an array, and what is wrong with it."""

    def __init__(self, row: int, cause: str) -> None:
        super().__init__(row, cause)
        self.row = row
        self.cause = cause


class Leaf(NamedTuple):
    keys: tuple[str, ...]  # its name, after those of the structs that it lies in
    type: Any  # Arrow's


def leaves(keys: tuple[str, ...], kind: Any) -> Iterator[Leaf]:
    """What a column holds, within its structs and its lists of one item."""
    kind = _plain_type(kind)
    if _is_wrapper(kind):
        yield from leaves(keys, kind.value_type)
    elif arrow().types.is_struct(kind) and kind.num_fields and not is_spark(kind):
        for field in kind:
            yield from leaves((*keys, field.name), field.type)
    else:
        yield Leaf(keys, kind)


def descend(cells: Any, keys: Sequence[str], strict: bool = True) -> Any:
    """The cells of a leaf. If `strict`, there is one for each row, and none is null."""
    while hasattr(cells, "storage") or hasattr(cells, "dictionary"):
        cells = cells.storage if hasattr(cells, "storage") else _looked_up(cells)
    if strict and cells.null_count:
        raise RowError(_first_null(cells), "is null")
    if _is_wrapper(cells.type):
        for row in np.flatnonzero(_lengths(cells) != 1)[: int(strict)]:
            raise RowError(row, f"is a list of {_lengths(cells)[row]} lists or structs, and a row is one point")
        return descend(cells.flatten(), keys, strict)
    return descend(cells.flatten()[cells.type.names.index(keys[0])], keys[1:], strict) if keys else cells


def first_width(cells: Any) -> int:
    if is_spark(cells.type) or is_text(item_type(cells.type)):
        return _each(width_of, cells[:1].to_pylist())[0]
    if not (width := int(_lengths(cells)[0]) if is_list(cells.type) else 1):
        raise RowError(0, "is empty")
    return width


def as_matrix(cells: Any, width: int) -> Array:
    """Of a leaf's cells, of which none is null."""
    if is_spark(cells.type):
        return np.array(_each(lambda parts: _spark_row(width, *parts), _spark_parts(cells)))
    if is_text(item_type(cells.type)):
        return np.array(_each(lambda cell: vector_of_width(cell, width), cells.to_pylist()))
    if is_list(cells.type):
        for row in np.flatnonzero(_lengths(cells) != width)[:1]:
            raise RowError(row, wrong_length(_lengths(cells)[row], width))
        cells = cells.flatten()
        if cells.null_count:
            raise RowError(_first_null(cells) // width, "holds a null")
    return _as_numpy(cells).reshape(-1, width)


def is_list(kind: Any) -> bool:
    types = arrow().types
    tests = types.is_list, types.is_large_list, types.is_fixed_size_list, types.is_list_view, types.is_large_list_view
    return any(test(kind) for test in tests)


def is_spark(kind: Any) -> bool:
    if not arrow().types.is_struct(kind) or not are_sparks_fields(field.name for field in kind):
        return False
    lists = [field.type for field in kind if field.name in ("indices", "values")]
    return all(is_list(each) and number_type(each.value_type) is not None for each in lists)


def is_text(kind: Any) -> bool:
    """Or bytes, as which some writers store it."""
    return any(word in str(kind) for word in ("string", "binary")) and not kind.num_fields


def item_type(kind: Any) -> Any:
    return kind.value_type if is_list(kind) else kind


def number_type(kind: Any) -> np.dtype[Any] | None:
    types = arrow().types
    if types.is_boolean(kind):
        return np.dtype(np.uint8)
    if types.is_decimal(kind):
        return np.dtype(np.float64)
    for code, test in (("i", types.is_signed_integer), ("u", types.is_unsigned_integer), ("f", types.is_floating)):
        if test(kind):
            return np.dtype(f"{code}{kind.bit_width // 8}")
    return None


def _plain_type(kind: Any) -> Any:
    kind = getattr(kind, "storage_type", kind)
    return kind.value_type if arrow().types.is_dictionary(kind) else kind


def _looked_up(cells: Any) -> Any:
    """Arrow cannot take from the views in which Polars keeps its text."""
    values = cells.dictionary
    return (values.cast(arrow().large_binary()) if str(values.type).endswith("_view") else values).take(cells.indices)


def _is_wrapper(kind: Any) -> bool:
    return is_list(kind) and (is_list(inner := _plain_type(kind.value_type)) or arrow().types.is_struct(inner))


def _each(convert: Callable[[Any], Any], cells: Sequence[Any]) -> list[Any]:
    found: list[Any] = []
    try:
        found.extend(map(convert, cells))
    except FieldError as error:
        raise RowError(len(found), str(error)) from None
    return found


def _spark_parts(cells: Any) -> list[tuple[Any, ...]]:
    """Each row's size, indices and values, or None for those that it lacks."""
    fields, absent = dict(zip(cells.type.names, cells.flatten(), strict=True)), [None] * len(cells)
    sizes = fields["size"].to_pylist() if "size" in fields else absent
    lists = [[cell.values for cell in fields[name]] if name in fields else absent for name in ("indices", "values")]
    return list(zip(sizes, *lists, strict=True))


def _spark_row(width: int, size: int | None, indices: Any, values: Any) -> Array:
    if values is None or values.null_count or (indices is not None and indices.null_count):
        raise FieldError("holds a null")
    row = _as_numpy(values).astype(np.float64)
    if indices is not None:
        row = densify(size, _as_numpy(indices), row)
    if len(row) != width:
        raise FieldError(wrong_length(len(row), width))
    return row


def _first_null(cells: Any) -> int:
    return int(_as_numpy(cells.is_null()).argmax())


def _lengths(cells: Any) -> Array:
    return _as_numpy(arrow().compute.list_value_length(cells))


def _as_numpy(cells: Any) -> Array:
    if not len(cells):
        return np.empty(0, number_type(cells.type))
    if arrow().types.is_boolean(cells.type):
        first, skipped = divmod(cells.offset, 8)
        packed = np.frombuffer(cells.buffers()[1], np.uint8)[first : first + len(cells) // 8 + 2]
        return np.unpackbits(packed, bitorder="little")[skipped:][: len(cells)]
    if arrow().types.is_decimal(cells.type):
        cells = cells.cast(arrow().string()).cast(arrow().float64())  # the direct cast does not round correctly
    return np.frombuffer(cells.buffers()[1], number_type(cells.type), cells.offset + len(cells))[cells.offset :]
