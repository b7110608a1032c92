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
Int64s1D: TypeAlias = Annotated[NDArray[Any], 1, "i8"]
Int64s2D: TypeAlias = Annotated[NDArray[Any], 2, "i8"]
Int32s1D: TypeAlias = Annotated[NDArray[Any], 1, "i4"]
Int32s2D: TypeAlias = Annotated[NDArray[Any], 2, "i4"]
Int32s3D: TypeAlias = Annotated[NDArray[Any], 3, "i4"]
UInt32s2D: TypeAlias = Annotated[NDArray[Any], 2, "u4"]
Int8s1D: TypeAlias = Annotated[NDArray[Any], 1, "i1"]
Int8s2D: TypeAlias = Annotated[NDArray[Any], 2, "i1"]
Int8s3D: TypeAlias = Annotated[NDArray[Any], 3, "i1"]
UInt8s1D: TypeAlias = Annotated[NDArray[Any], 1, "u1"]
UInt8s2D: TypeAlias = Annotated[NDArray[Any], 2, "u1"]
Bools1D: TypeAlias = Annotated[NDArray[Any], 1, "b1"]
Float32s1D: TypeAlias = Annotated[NDArray[Any], 1, "f4"]
Float32s2D: TypeAlias = Annotated[NDArray[Any], 2, "f4"]
Float64s1D: TypeAlias = Annotated[NDArray[Any], 1, "f8"]
Float64s2D: TypeAlias = Annotated[NDArray[Any], 2, "f8"]
Reals1D: TypeAlias = Annotated[NDArray[Any], 1, "f4", "f8"]
Reals2D: TypeAlias = Annotated[NDArray[Any], 2, "f4", "f8"]

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Argument(NamedTuple):
    """An array or a number that a kernel takes."""

    dimensions: int  # 0 for a number
    types: tuple[str, ...]  # NumPy's codes, such as "f4"

    def type_in(self, variant: str) -> str:
        return variant if len(self.types) > 1 else self.types[0]


class Kernel(NamedTuple):
    function: Callable[..., Any]
    arguments: list[Argument]  # with the fields of each NamedTuple in its place

    def variants(self) -> tuple[str, ...]:
        """The types that it is compiled for. If no argument has a choice, the one variant is the empty string."""
        for argument in self.arguments:
            if len(argument.types) > 1:
                return argument.types
        return ("",)

    def symbol(self, variant: str) -> str:
        """The name of a variant's machine code."""
        return f"{self.function.__module__}.{self.function.__name__}.{variant}"


# Those of all modules that have been imported.
KERNELS: list[Kernel] = []
HELPERS: list[Callable[..., Any]] = []


def helper(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A function that kernels call."""
    HELPERS.append(function)
    return function


def kernel(function: Callable[Arguments, int | None]) -> Callable[Arguments, int]:
    """A function of arrays, ints and floats, all positional, that returns an int or nothing.

    The result checks the arrays against the annotations and calls the machine code. Its `__wrapped__` is `function`.
    """
    declared = Kernel(function, _arguments_of(function))
    KERNELS.append(declared)
    register(map(declared.symbol, declared.variants()), Path(function.__code__.co_filename))
    linked: dict[str, Callable[..., int]] = {}  # by variant
    codes_by_dtype = [{np.dtype(code): code for code in types} for _, types in declared.arguments]

    @wraps(function)
    def call(*values: Any, **_: Any) -> int:
        c_arguments = []
        variant = ""
        for value, argument, codes in zip(_flattened(values), declared.arguments, codes_by_dtype, strict=True):
            if not argument.dimensions:
                c_arguments.append(value)
                continue
            code = codes.get(value.dtype)
            if code and not variant and len(codes) > 1:  # the first array that has a choice makes it for all
                variant = code
            if code != argument.type_in(variant) or value.ndim != argument.dimensions:
                raise TypeError(f"{function.__name__} cannot take {value.dtype} {value.shape}")
            c_arguments += (_address(value), *value.shape)
        if variant not in linked:
            linked[variant] = _prototype(declared)(address(declared.symbol(variant)))
        return linked[variant](*c_arguments)

    return call


def annotations_of(function: Any) -> list[Any]:
    """Those of a function's arguments, or of a NamedTuple's fields."""
    return [annotation for name, annotation in function.__annotations__.items() if name != "return"]


def is_named_tuple(annotation: Any) -> bool:
    return isinstance(annotation, type) and issubclass(annotation, tuple)


def _arguments_of(function: Any) -> list[Argument]:
    arguments = []
    for annotation in annotations_of(function):
        if is_named_tuple(annotation):
            arguments += _arguments_of(annotation)
        elif annotation is int:
            arguments.append(Argument(0, ("i8",)))
        elif annotation is float:
            arguments.append(Argument(0, ("f8",)))
        else:
            _, dimensions, *types = get_args(annotation)
            arguments.append(Argument(dimensions, tuple(types)))
    return arguments


def _flattened(values: tuple[Any, ...]) -> list[Any]:
    flat = []
    for value in values:
        if isinstance(value, tuple):
            flat += _flattened(value)
        else:
            flat.append(value)
    return flat


def _address(array: Any) -> int:
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # several times as fast as `array.ctypes`
    except (TypeError, ValueError):  # it is read-only, empty or not contiguous
        if array.flags.c_contiguous:
            return array.ctypes.data
        raise TypeError("a kernel takes only contiguous arrays") from None


def _prototype(declared: Kernel) -> Any:
    """The C type of the kernel's entry, which takes an array as its address and then its shape."""
    c_types: list[Any] = []
    for dimensions, types in declared.arguments:
        if dimensions:
            c_types.append(ctypes.c_void_p)
            c_types += [ctypes.c_int64] * dimensions
        else:
            c_types.append(ctypes.c_int64 if types == ("i8",) else ctypes.c_double)
    return ctypes.CFUNCTYPE(ctypes.c_int64, *c_types)
