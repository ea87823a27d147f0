"""The machine code of the primitives."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin

from jumpkit._native import primitives
from jumpkit._native.primitives import BLOCK
from jumpkit._native.system import CLOCK, CLOCK_TAKES_POINTER
from jumpkit._native.types import I64, SpanType, declare, element

_DOUBLE, _I32 = ir.DoubleType(), ir.IntType(32)
_BLOCK = ir.VectorType(_DOUBLE, BLOCK)
_Emitter = Callable[..., Any]


def _lowers(primitive: Any, typer: Callable[..., Any]) -> Callable[[_Emitter], _Emitter]:
    declare(primitive, typer)
    return lower_builtin(primitive, types.VarArg(types.Any))


def _call_named(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


@_lowers(primitives.call, lambda address, *rest: types.float64(types.int64, *rest))
def _call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    passed = [
        builder.extract_value(value, 0) if isinstance(kind, SpanType) else value
        for kind, value in zip(signature.args[1:], arguments[1:], strict=True)
    ]
    kind = ir.FunctionType(_DOUBLE, [value.type for value in passed])
    return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), passed)


@_lowers(primitives.reallocate, lambda span, size: span(span, types.int64))
def _reallocate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    old, size = builder.extract_value(arguments[0], 0), arguments[1]
    length = builder.mul(size, I64(context.get_abi_sizeof(old.type.pointee)))
    bytes_ = cgutils.voidptr_t
    new = _call_named(builder, "realloc", bytes_, builder.bitcast(old, bytes_), length)
    size = builder.select(cgutils.is_null(builder, new), I64(0), size)
    return cgutils.make_anonymous_struct(builder, [builder.bitcast(new, old.type), size])


@_lowers(primitives.wall_clock, types.float64)
def _wall_clock(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    if CLOCK_TAKES_POINTER:
        reading = cgutils.alloca_once(builder, I64)
        _call_named(builder, CLOCK, _I32, reading)
        nanoseconds = builder.load(reading)
    else:
        nanoseconds = _call_named(builder, CLOCK, I64)
    return builder.fmul(builder.sitofp(nanoseconds, _DOUBLE), _DOUBLE(1e-9))


@_lowers(primitives.fma, lambda a, b, c: types.float64(*[types.float64] * 3))
def _fma(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return _call_named(builder, "llvm.fma.f64", _DOUBLE, *arguments)


@_lowers(primitives.from_bits, lambda word: types.float64(types.uint64))
def _from_bits(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], _DOUBLE)


@_lowers(primitives.to_bits, lambda number: types.uint64(types.float64))
def _to_bits(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], I64)


@_lowers(primitives.prefetch, lambda span, index: types.none(span, types.int64))
def _prefetch(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    place = builder.gep(builder.extract_value(arguments[0], 0), [arguments[1]])
    to_read, keep_close, data = _I32(0), _I32(3), _I32(1)
    place = builder.bitcast(place, cgutils.voidptr_t)
    _call_named(builder, "llvm.prefetch.p0", ir.VoidType(), place, to_read, keep_close, data)
    return context.get_dummy_value()


def borrowed_array(context: Any, builder: Any, kind: Any, data: Any, shape: list[Any]) -> Any:
    """A C-ordered Numba array over memory that it does not own."""
    array = context.make_array(kind)(context, builder)
    width = I64(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    strides = [width]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.bitcast(data, array.data.type)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=width, meminfo=None
    )
    return array._getvalue()


@_lowers(primitives.as_numpy, lambda span: types.Array(span.dtype, 1, "C", readonly=True)(span))
def _as_numpy(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data, size = (builder.extract_value(arguments[0], part) for part in (0, 1))
    return borrowed_array(context, builder, signature.return_type, data, [size])


def _block(context: Any, builder: Any, span: Any, start: Any) -> Any:
    first = element(context, builder, span, start)
    return builder.load(builder.bitcast(first, _BLOCK.as_pointer()), align=8)


def _shuffled(builder: Any, block: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(block, block, ir.VectorType(_I32, BLOCK)(order))


def _matches(context: Any, builder: Any, comparison: str, span: Any, start: Any, value: Any) -> Any:
    """One bit for each float in the block that compares true with `value`."""
    values = _shuffled(builder, builder.insert_element(_BLOCK(None), value, _I32(0)), [0] * BLOCK)
    hits = builder.fcmp_ordered(comparison, _block(context, builder, span, start), values)
    return builder.zext(builder.bitcast(hits, ir.IntType(BLOCK)), I64)


@_lowers(primitives.block_min, lambda span, start: types.float64(span, types.int64))
def _block_min(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    block, distance = _block(context, builder, *arguments), BLOCK
    while distance := distance // 2:
        other = _shuffled(builder, block, [lane ^ distance for lane in range(BLOCK)])
        block = builder.select(builder.fcmp_ordered("<", other, block), other, block)
    return builder.extract_element(block, _I32(0))


def _type_search(span: Any, start: Any, value: Any) -> Any:
    return types.int64(span, types.int64, types.float64)


@_lowers(primitives.block_find, _type_search)
def _block_find(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.cttz(_matches(context, builder, "==", *arguments), cgutils.false_bit)


@_lowers(primitives.block_count, _type_search)
def _block_count(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.ctpop(_matches(context, builder, "<=", *arguments))


def _type_addition(span: Any, start: Any, amount: Any, other: Any, first: Any) -> Any:
    return types.none(span, types.int64, types.float64, other, types.int64)


@_lowers(primitives.block_add, _type_addition)
def _block_add(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    span, start, amount, other, first = arguments
    amounts = _shuffled(builder, builder.insert_element(_BLOCK(None), amount, _I32(0)), [0] * BLOCK)
    added = builder.fmul(amounts, _block(context, builder, other, first))
    place = builder.bitcast(element(context, builder, span, start), _BLOCK.as_pointer())
    builder.store(builder.fadd(_block(context, builder, span, start), added), place, align=8)
    return context.get_dummy_value()
