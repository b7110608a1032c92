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


def leaves(keys: tuple[str, ...], arrow_type: Any) -> Iterator[Leaf]:
    """What a column holds, within its structs and its lists of one item."""
    arrow_type = _plain_type(arrow_type)
    if _is_wrapper(arrow_type):
        yield from leaves(keys, arrow_type.value_type)
    elif arrow().types.is_struct(arrow_type) and arrow_type.num_fields and not is_spark(arrow_type):
        for field in arrow_type:
            yield from leaves((*keys, field.name), field.type)
    else:
        yield Leaf(keys, arrow_type)


def descend(array: Any, keys: Sequence[str], strict: bool = True) -> Any:
    """The values of the leaf that `keys` lead to. If `strict`, there is one for each row, and none is null."""
    while hasattr(array, "storage") or hasattr(array, "dictionary"):  # an extension type, or categories
        array = array.storage if hasattr(array, "storage") else _looked_up(array)
    if strict and array.null_count:
        raise RowError(_first_null(array), "is null")
    if _is_wrapper(array.type):
        if strict and (odd := _first_other_length(array, 1)):
            row, length = odd
            raise RowError(row, f"is a list of {length} lists or structs, and a row is one point")
        return descend(array.flatten(), keys, strict)
    if not keys:
        return array
    member = array.flatten()[array.type.names.index(keys[0])]
    return descend(member, keys[1:], strict)


def first_width(array: Any) -> int:
    """The numbers in a leaf's first row."""
    if is_spark(array.type) or is_text(item_type(array.type)):
        return _convert_rows(width_of, array[:1].to_pylist())[0]
    width = int(_lengths(array)[0]) if is_list(array.type) else 1
    if not width:
        raise RowError(0, "is empty")
    return width


def as_matrix(array: Any, width: int) -> Array:
    """Of a leaf's values, of which none is null."""
    if is_spark(array.type):
        return np.array(_convert_rows(lambda parts: _spark_row(width, *parts), _spark_parts(array)))
    if is_text(item_type(array.type)):
        return np.array(_convert_rows(lambda value: vector_of_width(value, width), array.to_pylist()))
    if is_list(array.type):
        if odd := _first_other_length(array, width):
            row, length = odd
            raise RowError(row, wrong_length(length, width))
        array = array.flatten()
        if array.null_count:
            raise RowError(_first_null(array) // width, "holds a null")
    return _as_numpy(array).reshape(-1, width)


def is_list(arrow_type: Any) -> bool:
    types = arrow().types
    tests = types.is_list, types.is_large_list, types.is_fixed_size_list, types.is_list_view, types.is_large_list_view
    return any(test(arrow_type) for test in tests)


def is_spark(arrow_type: Any) -> bool:
    if not arrow().types.is_struct(arrow_type) or not are_sparks_fields(field.name for field in arrow_type):
        return False
    lists = [field.type for field in arrow_type if field.name in ("indices", "values")]
    return all(is_list(each) and number_type(each.value_type) is not None for each in lists)


def is_text(arrow_type: Any) -> bool:
    """Or bytes, as which some writers store it."""
    return any(word in str(arrow_type) for word in ("string", "binary")) and not arrow_type.num_fields


def item_type(arrow_type: Any) -> Any:
    return arrow_type.value_type if is_list(arrow_type) else arrow_type


def number_type(arrow_type: Any) -> np.dtype[Any] | None:
    types = arrow().types
    if types.is_boolean(arrow_type):
        return np.dtype(np.uint8)
    if types.is_decimal(arrow_type):
        return np.dtype(np.float64)
    for code, test in (("i", types.is_signed_integer), ("u", types.is_unsigned_integer), ("f", types.is_floating)):
        if test(arrow_type):
            return np.dtype(f"{code}{arrow_type.bit_width // 8}")
    return None


def _plain_type(arrow_type: Any) -> Any:
    arrow_type = getattr(arrow_type, "storage_type", arrow_type)
    return arrow_type.value_type if arrow().types.is_dictionary(arrow_type) else arrow_type


def _looked_up(array: Any) -> Any:
    """Arrow cannot take from the views in which Polars keeps its text."""
    values = array.dictionary
    return (values.cast(arrow().large_binary()) if str(values.type).endswith("_view") else values).take(array.indices)


def _is_wrapper(arrow_type: Any) -> bool:
    """A list of lists or of structs. It can hold a point only as its one item."""
    if not is_list(arrow_type):
        return False
    inner = _plain_type(arrow_type.value_type)
    return is_list(inner) or arrow().types.is_struct(inner)


def _convert_rows(convert: Callable[[Any], Any], values: Sequence[Any]) -> list[Any]:
    converted = []
    for row, value in enumerate(values):
        try:
            converted.append(convert(value))
        except FieldError as error:
            raise RowError(row, str(error)) from None
    return converted


def _spark_parts(array: Any) -> list[tuple[Any, ...]]:
    """Each row's size, indices and values, or None for those that it lacks."""
    members = dict(zip(array.type.names, array.flatten(), strict=True))
    absent = [None] * len(array)
    sizes = members["size"].to_pylist() if "size" in members else absent
    indices = [row.values for row in members["indices"]] if "indices" in members else absent
    values = [row.values for row in members["values"]]
    return list(zip(sizes, indices, values, strict=True))


def _spark_row(width: int, size: int | None, indices: Any, values: Any) -> Array:
    if values is None or values.null_count or (indices is not None and indices.null_count):
        raise FieldError("holds a null")
    row = _as_numpy(values).astype(np.float64)
    if indices is not None:
        row = densify(size, _as_numpy(indices), row)
    if len(row) != width:
        raise FieldError(wrong_length(len(row), width))
    return row


def _first_null(array: Any) -> int:
    return int(_as_numpy(array.is_null()).argmax())


def _lengths(array: Any) -> Array:
    return _as_numpy(arrow().compute.list_value_length(array))


def _first_other_length(lists: Any, length: int) -> tuple[int, int] | None:
    """The first row whose list is not so long, and its length."""
    lengths = _lengths(lists)
    rows = np.flatnonzero(lengths != length)
    return (int(rows[0]), int(lengths[rows[0]])) if len(rows) else None


def _as_numpy(array: Any) -> Array:
    """An array of numbers has two buffers, its nulls and its values. A slice shares them, from its `offset` on."""
    if not len(array):
        return np.empty(0, number_type(array.type))
    if arrow().types.is_boolean(array.type):  # eight to a byte
        first_byte, skipped_bits = divmod(array.offset, 8)
        packed = np.frombuffer(array.buffers()[1], np.uint8)[first_byte : first_byte + len(array) // 8 + 2]
        return np.unpackbits(packed, bitorder="little")[skipped_bits : skipped_bits + len(array)]
    if arrow().types.is_decimal(array.type):
        array = array.cast(arrow().string()).cast(arrow().float64())  # the direct cast does not round correctly
    return np.frombuffer(array.buffers()[1], number_type(array.type), array.offset + len(array))[array.offset :]
