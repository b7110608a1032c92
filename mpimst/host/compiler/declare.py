"""Declaring a kernel, and calling its machine code."""

import ctypes
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, NamedTuple, ParamSpec, TypeAlias, TypeVar, get_args

import numpy as np
from numpy.typing import NDArray

from mpimst.host.compiler.library import address, register

# An array argument is C-contiguous, and is declared with its dimensions and NumPy's codes for its possible types.
# A kernel is compiled for each of those types; its arguments that have several must all have the same one.
# An argument may also be a NamedTuple of such arrays and of numbers.
Ints1: TypeAlias = Annotated[NDArray[Any], 1, "i8"]
Ints2: TypeAlias = Annotated[NDArray[Any], 2, "i8"]
Smalls1: TypeAlias = Annotated[NDArray[Any], 1, "i4"]
Smalls2: TypeAlias = Annotated[NDArray[Any], 2, "i4"]
Smalls3: TypeAlias = Annotated[NDArray[Any], 3, "i4"]
Words2: TypeAlias = Annotated[NDArray[Any], 2, "u4"]
Codes2: TypeAlias = Annotated[NDArray[Any], 2, "i1"]
Bytes2: TypeAlias = Annotated[NDArray[Any], 2, "u1"]
Flags1: TypeAlias = Annotated[NDArray[Any], 1, "b1"]
Singles2: TypeAlias = Annotated[NDArray[Any], 2, "f4"]
Doubles1: TypeAlias = Annotated[NDArray[Any], 1, "f8"]
Doubles2: TypeAlias = Annotated[NDArray[Any], 2, "f8"]
Reals1: TypeAlias = Annotated[NDArray[Any], 1, "f4", "f8"]
Reals2: TypeAlias = Annotated[NDArray[Any], 2, "f4", "f8"]

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Argument(NamedTuple):
    dimensions: int  # 0 for a number
    types: tuple[str, ...]


class Kernel(NamedTuple):
    function: Callable[..., Any]
    arguments: list[Argument]

    def variants(self) -> tuple[str, ...]:
        return next((types for _, types in self.arguments if len(types) > 1), ("",))

    def symbol(self, variant: str) -> str:
        return f"{self.function.__module__}.{self.function.__name__}.{variant}"


KERNELS: list[Kernel] = []
HELPERS: list[Callable[..., Any]] = []


def helper(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A function that kernels call."""
    HELPERS.append(function)
    return function


def kernel(function: Callable[Arguments, int | None]) -> Callable[Arguments, int]:
    """A function of arrays, ints and floats, all positional, that returns an int or nothing."""
    declared = Kernel(function, [_argument(leaf) for note in notes_of(function) for leaf in _leaves(note)])
    KERNELS.append(declared)
    register(map(declared.symbol, declared.variants()), Path(function.__code__.co_filename))
    linked: dict[str, Callable[..., int]] = {}

    codes = [{np.dtype(code): code for code in types} for _, types in declared.arguments]

    @wraps(function)
    def call(*values: Any, **_: Any) -> int:
        flat, variant = [], ""
        for value, (dimensions, types), known in zip(_flattened(values), declared.arguments, codes, strict=True):
            if not dimensions:
                flat.append(value)
                continue
            code = known.get(value.dtype)
            if len(types) > 1:
                variant = variant or code or ""
            if code != (variant if len(types) > 1 else types[0]) or value.ndim != dimensions:
                raise TypeError(f"{function.__name__} cannot take {value.dtype} {value.shape}")
            flat += (_address(value), *value.shape)
        if variant not in linked:
            linked[variant] = _prototype(declared)(address(declared.symbol(variant)))
        return linked[variant](*flat)

    return call


def notes_of(function: Any) -> list[Any]:
    """The annotations of a function's arguments, or of a NamedTuple's fields."""
    return [note for name, note in function.__annotations__.items() if name != "return"]


def is_bundle(note: Any) -> bool:
    return isinstance(note, type) and issubclass(note, tuple)


def _leaves(note: Any) -> list[Any]:
    return [leaf for field in notes_of(note) for leaf in _leaves(field)] if is_bundle(note) else [note]


def _flattened(values: tuple[Any, ...]) -> list[Any]:
    return [leaf for value in values for leaf in (_flattened(value) if isinstance(value, tuple) else (value,))]


def _address(array: Any) -> int:
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # several times as fast as `array.ctypes`
    except (TypeError, ValueError):  # it is read-only, empty or not contiguous
        if array.flags.c_contiguous:
            return array.ctypes.data
        raise TypeError("a kernel takes only contiguous arrays") from None


def _argument(note: Any) -> Argument:
    if note in (int, float):
        return Argument(0, ("i8" if note is int else "f8",))
    _, dimensions, *types = get_args(note)
    return Argument(dimensions, tuple(types))


def _prototype(declared: Kernel) -> Any:
    flat: list[Any] = []
    for dimensions, types in declared.arguments:
        number = ctypes.c_int64 if types == ("i8",) else ctypes.c_double
        flat += [ctypes.c_void_p, *[ctypes.c_int64] * dimensions] if dimensions else [number]
    return ctypes.CFUNCTYPE(ctypes.c_int64, *flat)
