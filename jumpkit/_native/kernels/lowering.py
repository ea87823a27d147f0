"""The machine code of the primitives."""

import numpy as np
from llvmlite import ir

from jumpkit._native import primitives
from jumpkit._native.kernels.arithmetic import Emitter
from jumpkit._native.kernels.values import (
    BIT,
    DOUBLE,
    I32,
    I64,
    NOTHING,
    POINTER,
    Span,
    Value,
    aggregate,
    call_named,
    convert,
    element,
    integer,
    on_stack,
    span_parts,
)
from jumpkit._native.primitives import BLOCK
from jumpkit._native.system import CLOCK, CLOCK_TAKES_POINTER

_BLOCK = ir.VectorType(DOUBLE, BLOCK)


def _call(builder: ir.IRBuilder, address: Value, *arguments: Value) -> Value:
    passed = [
        builder.extract_value(each.ir, 0) if isinstance(each.kind, Span) else each.ir
        for each in arguments
    ]
    kind = ir.FunctionType(DOUBLE, [each.type for each in passed])
    function = builder.inttoptr(integer(builder, address), kind.as_pointer())
    return Value(float, builder.call(function, passed))


def _reallocate(builder: ir.IRBuilder, span: Value, size: Value) -> Value:
    kind, old, _ = span_parts(builder, span)
    length = builder.mul(integer(builder, size), I64(np.dtype(kind.dtype).itemsize))
    new = call_named(builder, "realloc", POINTER, builder.bitcast(old, POINTER), length)
    granted = builder.select(builder.icmp_unsigned("==", new, POINTER(None)), I64(0), size.ir)
    return Value(kind, aggregate(builder, [builder.bitcast(new, old.type), granted]))


def _wall_clock(builder: ir.IRBuilder) -> Value:
    if CLOCK_TAKES_POINTER:
        reading = on_stack(builder, I64)
        call_named(builder, CLOCK, I32, reading)
        nanoseconds = builder.load(reading)
    else:
        nanoseconds = call_named(builder, CLOCK, I64)
    return Value(float, builder.fmul(builder.sitofp(nanoseconds, DOUBLE), DOUBLE(1e-9)))


def _fma(builder: ir.IRBuilder, a: Value, b: Value, c: Value) -> Value:
    passed = [convert(builder, each, float) for each in (a, b, c)]
    return Value(float, call_named(builder, "llvm.fma.f64", DOUBLE, *passed))


def _from_bits(builder: ir.IRBuilder, word: Value) -> Value:
    return Value(float, builder.bitcast(integer(builder, word), DOUBLE))


def _to_bits(builder: ir.IRBuilder, number: Value) -> Value:
    return Value(np.uint64, builder.bitcast(convert(builder, number, float), I64))


def _prefetch(builder: ir.IRBuilder, span: Value, index: Value) -> Value:
    _, data, _ = span_parts(builder, span)
    place = builder.bitcast(builder.gep(data, [integer(builder, index)]), POINTER)
    to_read, keep_close, is_data = I32(0), I32(3), I32(1)
    call_named(builder, "llvm.prefetch.p0", ir.VoidType(), place, to_read, keep_close, is_data)
    return NOTHING


def _block_at(builder: ir.IRBuilder, span: Value, start: Value) -> ir.Value:
    return builder.bitcast(element(builder, span, start).pointer, _BLOCK.as_pointer())


def _block(builder: ir.IRBuilder, span: Value, start: Value) -> ir.Value:
    return builder.load(_block_at(builder, span, start), align=8)


def _shuffled(builder: ir.IRBuilder, block: ir.Value, order: list[int]) -> ir.Value:
    return builder.shuffle_vector(block, block, ir.VectorType(I32, BLOCK)(order))


def _repeated(builder: ir.IRBuilder, number: Value) -> ir.Value:
    first = builder.insert_element(_BLOCK(None), convert(builder, number, float), I32(0))
    return _shuffled(builder, first, [0] * BLOCK)


def _matches(builder: ir.IRBuilder, block: ir.Value, relation: str, value: Value) -> ir.Value:
    """One bit for each float in the block that stands in this relation to `value`."""
    hits = builder.fcmp_ordered(relation, block, _repeated(builder, value))
    return builder.zext(builder.bitcast(hits, ir.IntType(BLOCK)), I64)


def _block_min(builder: ir.IRBuilder, span: Value, start: Value) -> Value:
    block, distance = _block(builder, span, start), BLOCK
    while distance := distance // 2:
        other = _shuffled(builder, block, [lane ^ distance for lane in range(BLOCK)])
        block = builder.select(builder.fcmp_ordered("<", other, block), other, block)
    return Value(float, builder.extract_element(block, I32(0)))


def _block_find(builder: ir.IRBuilder, span: Value, start: Value, value: Value) -> Value:
    hits = _matches(builder, _block(builder, span, start), "==", value)
    return Value(int, builder.cttz(hits, BIT(0)))


def _block_count(builder: ir.IRBuilder, span: Value, start: Value, value: Value) -> Value:
    return Value(int, builder.ctpop(_matches(builder, _block(builder, span, start), "<=", value)))


def _block_add(
    builder: ir.IRBuilder, span: Value, start: Value, amount: Value, other: Value, first: Value
) -> Value:
    added = builder.fmul(_repeated(builder, amount), _block(builder, other, first))
    total = builder.fadd(_block(builder, span, start), added)
    builder.store(total, _block_at(builder, span, start), align=8)
    return NOTHING


def _block_is_within(
    builder: ir.IRBuilder, span: Value, lows: Value, highs: Value, start: Value
) -> Value:
    block, low, high = (_block(builder, each, start) for each in (span, lows, highs))
    hits = builder.and_(
        builder.fcmp_ordered("<=", low, block), builder.fcmp_ordered("<=", block, high)
    )
    bits = builder.bitcast(hits, ir.IntType(BLOCK))
    return Value(bool, builder.icmp_signed("==", bits, bits.type(-1)))


PRIMITIVES: dict[object, Emitter] = {
    primitives.call: _call,
    primitives.reallocate: _reallocate,
    primitives.wall_clock: _wall_clock,
    primitives.fma: _fma,
    primitives.from_bits: _from_bits,
    primitives.to_bits: _to_bits,
    primitives.prefetch: _prefetch,
    primitives.block_min: _block_min,
    primitives.block_find: _block_find,
    primitives.block_count: _block_count,
    primitives.block_add: _block_add,
    primitives.block_is_within: _block_is_within,
}
