"""The operations of `vectors` in LLVM's instructions. Only the build imports this.

Each is defined as in "Low-level extension API" in Numba's manual: a rule that gives the type of its result, and a
function that emits its instructions through an llvmlite `builder`.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from mpimst.host.compiler import vectors
from mpimst.host.compiler.library import checks_bounds, has_feature
from mpimst.host.compiler.lookups import best_lookup, emit_lookups
from mpimst.host.compiler.products import best_way, emit_tile, splat
from mpimst.host.compiler.vectors import LOOKUP_COLUMNS, LOOKUP_ROWS, TILE_COLUMNS, TILE_ROWS, WIDTH

_BIT = ir.IntType(1)
_INT8 = ir.IntType(8)
_INT32 = ir.IntType(32)
_INT64 = ir.IntType(64)
_FAST = ("contract", "nsz", "nnan")  # may fuse a product with a sum, ignore a zero's sign, and assume no NaN
_CACHE_LINE = 64  # bytes
_MOST_PREFETCHED = 2048  # bytes of a row; the hardware's own prefetcher does the rest


class _Vector(types.Type):  # type: ignore[misc]
    """Numba's type for WIDTH numbers of the type `real`."""

    def __init__(self, real: Any) -> None:
        self.real = real
        super().__init__(f"Vector({real})")


@register_model(_Vector)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    """Such a value is one of LLVM's vectors."""

    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, _lanes(manager.lookup(vector.real).get_value_type()))


def _defines(function: Any, result: Callable[..., Any], *kinds: Any) -> Callable[..., Any]:
    """Give `function` an implementation for arguments of these `kinds`; `result` takes their types to its own."""

    def typer(*given: Any) -> Any:
        return result(*given) if all(map(isinstance, given, kinds)) else None

    # Numba reads the signature of a typer, and needs a name for each argument.
    names = ", ".join(f"a{index}" for index in range(len(kinds)))
    named_typer = eval(f"lambda {names}: typer({names})", {"typer": typer})
    type_callable(function)(lambda context: named_typer)
    return lower_builtin(function, *kinds)


def _lanes(element: Any) -> Any:
    return ir.VectorType(element, WIDTH)


def _splat(builder: Any, value: Any) -> Any:
    return splat(builder, value, WIDTH)


def _call(builder: Any, name: str, result: Any, *values: Any, **more: Any) -> Any:
    """Call an intrinsic. LLVM corrects the suffix of its name from the types, so ours need only be unique."""
    kind = ir.FunctionType(result, [value.type for value in values])
    suffix = "".join(filter(str.isalnum, str(kind)))
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.{suffix}"), values, **more)


def _check_bounds(builder: Any, start: Any, count: Any, length: Any) -> None:
    """If bounds are checked, end the process unless `count` elements from `start` on lie within `length`."""
    if not checks_bounds():
        return
    is_before = builder.icmp_signed("<", start, _INT64(0))
    is_past = builder.icmp_signed(">", builder.add(start, count), length)
    with builder.if_then(builder.or_(is_before, is_past), likely=False):
        builder.call(builder.module.declare_intrinsic("llvm.trap", fnty=ir.FunctionType(ir.VoidType(), [])), [])


def _window(context: Any, builder: Any, kind: Any, row: Any, at: Any, least: int = 0) -> tuple[Any, Any, Any]:
    """The address of a vector in a row, whether the row holds all of it, and which elements it holds.

    The caller promises that it holds at `least` so many.
    """
    array = context.make_array(kind)(context, builder, row)
    _check_bounds(builder, at, _INT64(least), array.nitems)
    left = builder.sub(array.nitems, at)
    address = builder.bitcast(builder.gep(array.data, [at]), _lanes(context.get_data_type(kind.dtype)).as_pointer())
    inside = builder.icmp_signed("<", _lanes(_INT32)(list(range(WIDTH))), _splat(builder, builder.trunc(left, _INT32)))
    return address, builder.icmp_signed(">=", left, _INT64(WIDTH)), inside


@_defines(vectors.load, lambda row, at, real: _Vector(real.dtype), types.Array, types.Integer, types.NumberClass)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    stored = signature.args[0].dtype
    wanted = context.get_value_type(signature.return_type)
    address, whole, inside = _window(context, builder, signature.args[0], *values[:2])
    kind = _lanes(context.get_data_type(stored))
    slot = cgutils.alloca_once(builder, kind)
    with builder.if_else(whole, likely=True) as (then, otherwise):
        with then:
            builder.store(builder.load(address, align=1), slot)
        with otherwise:
            builder.store(_call(builder, "masked.load", kind, address, _INT32(1), inside, kind(None)), slot)
    return _converted(builder, builder.load(slot), stored, wanted)


@_defines(vectors.load_whole, lambda row, at, real: _Vector(real.dtype), types.Array, types.Integer, types.NumberClass)
def _load_whole(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address, _, _ = _window(context, builder, signature.args[0], values[0], values[1], least=WIDTH)
    vector = builder.load(address, align=1)
    return _converted(builder, vector, signature.args[0].dtype, context.get_value_type(signature.return_type))


def _converted(builder: Any, vector: Any, stored: Any, wanted: Any) -> Any:
    if vector.type == wanted:
        return vector
    if stored == types.uint16:
        vector = _from_half(builder, vector)
    elif isinstance(stored, types.Integer):
        return (builder.sitofp if stored.signed else builder.uitofp)(vector, wanted)
    return (builder.fptrunc if stored == types.float64 else builder.fpext)(vector, wanted)


def _from_half(builder: Any, bits: Any) -> Any:
    singles = _lanes(ir.FloatType())
    if has_feature("f16c") or has_feature("neon"):
        return builder.fpext(builder.bitcast(bits, _lanes(ir.HalfType())), singles)
    # Move the bits into place, clear the copies of the sign, and mend the exponent's bias.
    moved = builder.shl(builder.sext(bits, _lanes(_INT32)), _lanes(_INT32)(13))
    return builder.fmul(builder.bitcast(builder.and_(moved, _lanes(_INT32)(~0x70000000)), singles), singles(2.0**112))


@_defines(vectors.store, lambda *_: types.none, types.Array, types.Integer, _Vector)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address, whole, inside = _window(context, builder, signature.args[0], *values[:2])
    vector = _as_stored(builder, values[2], signature.args[0].dtype)
    with builder.if_else(whole, likely=True) as (then, otherwise):
        with then:
            builder.store(vector, address, align=1)
        with otherwise:
            _call(builder, "masked.store", ir.VoidType(), vector, address, _INT32(1), inside)
    return context.get_dummy_value()


@_defines(vectors.store_whole, lambda *_: types.none, types.Array, types.Integer, _Vector)
def _store_whole(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address, _, _ = _window(context, builder, signature.args[0], values[0], values[1], least=WIDTH)
    builder.store(_as_stored(builder, values[2], signature.args[0].dtype), address, align=1)
    return context.get_dummy_value()


def _as_stored(builder: Any, vector: Any, stored: Any) -> Any:
    if stored == types.int8:  # clamped, for which processors have an instruction that narrows too
        integers = builder.fptosi(vector, _lanes(_INT32))
        integers = _call(builder, "smax", integers.type, integers, integers.type(-128))
        integers = _call(builder, "smin", integers.type, integers, integers.type(127))
        return builder.trunc(integers, _lanes(_INT8))
    if stored == types.int32:
        return builder.fptosi(vector, _lanes(_INT32))
    return builder.fptrunc(vector, _lanes(ir.FloatType())) if stored == types.float32 else vector


def _simple(function: Any, result: Callable[..., Any], kinds: list[Any], emit: Callable[..., Any]) -> None:
    """`_defines`, for an operation whose `emit` needs only the builder and the arguments."""
    _defines(function, result, *kinds)(lambda context, builder, signature, values: emit(builder, *values))


def _same(a: Any, b: Any) -> Any:
    """The type of both. None tells Numba that the operation does not take them."""
    return a if a == b else None


def _choose(test: str) -> Callable[..., Any]:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        compare = builder.icmp_signed if a.type.element == _INT64 else builder.fcmp_ordered
        return builder.select(compare(test, a, b), a, b)

    return emit


def _butterflies(builder: Any, vector: Any) -> Any:
    for step in (1, 2, 4, 8):
        partners = builder.shuffle_vector(vector, vector, _lanes(_INT32)([lane ^ step for lane in range(WIDTH)]))
        signs = vector.type([-1.0 if lane & step else 1.0 for lane in range(WIDTH)])
        vector = builder.fadd(partners, builder.fmul(vector, signs, flags=_FAST), flags=_FAST)
    return vector


_TWO = [_Vector, _Vector]
_simple(operator.add, _same, _TWO, lambda builder, a, b: builder.fadd(a, b, flags=_FAST))
_simple(operator.sub, _same, _TWO, lambda builder, a, b: builder.fsub(a, b, flags=_FAST))
_simple(operator.mul, _same, _TWO, lambda builder, a, b: builder.fmul(a, b, flags=_FAST))
_simple(abs, lambda a: a, [_Vector], lambda builder, a: _call(builder, "fabs", a.type, a))
_simple(vectors.maximum, _same, _TWO, _choose(">"))
_simple(vectors.minimum, _same, _TWO, _choose("<"))
_simple(vectors.spread, _Vector, [types.Number], _splat)
_simple(vectors.rounded, lambda a: a, [_Vector], lambda builder, a: _call(builder, "rint", a.type, a))
_simple(vectors.butterflies, lambda a: a, [_Vector], _butterflies)
_simple(
    vectors.total,
    lambda a: a.real,
    [_Vector],
    lambda builder, a: _call(builder, "vector.reduce.fadd", a.type.element, a.type.element(0), a, fastmath=("fast",)),
)
_simple(
    vectors.largest,
    lambda a: a.real,
    [_Vector],
    lambda builder, a: _call(builder, "vector.reduce.fmax", a.type.element, a, fastmath=("nnan", "nsz")),
)
_simple(
    vectors.at_most,
    lambda a, b: _same(a, b) and types.int64,
    _TWO,
    lambda builder, a, b: builder.zext(builder.bitcast(builder.fcmp_ordered("<=", a, b), ir.IntType(WIDTH)), _INT64),
)
_simple(vectors.lowest_bit, lambda a: a, [types.Integer], lambda builder, a: builder.cttz(a, _BIT(1)))
_simple(vectors.count_bits, lambda a: a, [types.Integer], lambda builder, a: builder.ctpop(a))


def _word_at(context: Any, builder: Any, kind: Any, data: Any, at: Any) -> Any:
    array = context.make_array(kind)(context, builder, data)
    _check_bounds(builder, at, _INT64(8), array.nitems)
    return builder.bitcast(builder.gep(array.data, [at]), _INT64.as_pointer())


@_defines(vectors.load_word, lambda *_: types.uint64, types.Array, types.Integer)
def _load_word(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_word_at(context, builder, signature.args[0], *values), align=1)


@_defines(vectors.store_word, lambda *_: types.none, types.Array, types.Integer, types.Integer)
def _store_word(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], _word_at(context, builder, signature.args[0], *values[:2]), align=1)
    return context.get_dummy_value()


@_defines(vectors.prefetch, lambda row: types.none, types.Array)
def _prefetch(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    start = builder.bitcast(array.data, _INT8.as_pointer())
    size = builder.mul(array.nitems, array.itemsize)
    most = _INT64(_MOST_PREFETCHED)
    size = builder.select(builder.icmp_signed("<", size, most), size, most)
    hints = (_INT32(0), _INT32(3), _INT32(1))  # for reading; into every level of cache; data and not code
    # From the start of the first cache line, or the last one would be left out.
    before = builder.neg(builder.and_(builder.ptrtoint(start, _INT64), _INT64(_CACHE_LINE - 1)))
    with cgutils.for_range_slice(builder, before, size, _INT64(_CACHE_LINE)) as (offset, _):
        _call(builder, "prefetch", ir.VoidType(), builder.gep(start, [offset]), *hints)
    return context.get_dummy_value()


@_defines(vectors.multiply_tile, lambda *_: types.none, *[types.Array] * 4, types.Integer, types.Integer)
def _multiply_tile(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kinds = zip(signature.args[:4], values, strict=False)
    arrays = [context.make_array(kind)(context, builder, array) for kind, array in kinds]
    top, left = values[4:]
    if checks_bounds():
        _check_tile(builder, arrays, top, left)
    emit_tile(builder, arrays, top, left, best_way())
    return context.get_dummy_value()


def _check_tile(builder: Any, arrays: list[Any], top: Any, left: Any) -> None:
    words, panel, starts, dots = (cgutils.unpack_tuple(builder, array.shape) for array in arrays)
    for shape in (words, starts, dots):
        _check_bounds(builder, top, _INT64(TILE_ROWS), shape[0])
    _check_bounds(builder, left, _INT64(TILE_COLUMNS), dots[1])
    _check_bounds(builder, _INT64(0), _INT64(TILE_COLUMNS), panel[1])
    _check_bounds(builder, _INT64(0), panel[0], words[1])


@_defines(vectors.look_up_tile, lambda *_: types.none, *[types.Array] * 4, types.Integer, types.Integer)
def _look_up_tile(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kinds = zip(signature.args[:4], values, strict=False)
    arrays = [context.make_array(kind)(context, builder, array) for kind, array in kinds]
    top, left = values[4:]
    if checks_bounds():
        _check_lookups(builder, arrays, top, left)
    emit_lookups(builder, arrays, top, left, best_lookup())
    return context.get_dummy_value()


def _check_lookups(builder: Any, arrays: list[Any], top: Any, left: Any) -> None:
    _, offsets, panel, sums = (cgutils.unpack_tuple(builder, array.shape) for array in arrays)
    for shape in (offsets, sums):
        _check_bounds(builder, top, _INT64(LOOKUP_ROWS), shape[0])
    _check_bounds(builder, left, _INT64(LOOKUP_COLUMNS), sums[1])
    _check_bounds(builder, _INT64(0), _INT64(LOOKUP_COLUMNS), panel[1])
    _check_bounds(builder, _INT64(0), panel[0], offsets[1])
