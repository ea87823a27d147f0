"""The solution of `x' = a x + b`: for kernels, and to the same bits as a graph for vector lanes."""

import math
from typing import TypeVar

import numpy as np

from jumpkit._compiler.expr.graph import Expr, apply, where
from jumpkit._compiler.expr.tables import Table, read
from jumpkit._native.primitives import from_bits, to_bits
from jumpkit._native.struct import inline_kernel

_Number = TypeVar("_Number", float, Expr)
_SERIES_BELOW = 1e-3  # Of `a` times the time. The level may then be far off, or infinite.

# An event takes an exponential for each variable that it touches. Written out, several overlap in
# the processor: with x = n log(2) / 64 + r, it is 2**(n / 64) from a table, times a series in r.
_LOWEST_POWER, HIGHEST_POWER = -700.0, 709.0
_ROOTS = np.array([2.0 ** (k / 64) for k in range(64)])
_SHIFT = 1.5 * 2.0**52  # Adding it rounds a number, and leaves it in the last bits.
_PER_STEP = 64 / math.log(2)
_STEP_HIGH, _STEP_LOW = 6.93147180369123816490e-01 / 64, 1.90821492927058770002e-10 / 64


@inline_kernel
def _mean_growth(power: _Number) -> _Number:
    """The series of `expm1(power) / power`."""
    square = power * power
    return (1.0 + 0.5 * power) + square * ((1 / 6 + power * (1 / 24)) + square * (1 / 120))


@inline_kernel
def _rise(power: _Number, steps: _Number) -> _Number:
    """exp(r) - 1."""
    rest = (power - steps * _STEP_HIGH) - steps * _STEP_LOW
    return rest * _mean_growth(rest)


@inline_kernel
def after(x: float, a: float, b: float, level: float, elapsed: float) -> float:
    """`x` some time later. The `level` is `-b / a`."""
    power = a * elapsed
    if abs(power) < _SERIES_BELOW:
        return x + (a * x + b) * elapsed * _mean_growth(power)
    if x == level:
        return x
    power = max(power, _LOWEST_POWER)
    shifted = power * _PER_STEP + _SHIFT
    steps = to_bits(shifted)
    whole = from_bits(((steps >> np.uint64(6)) + np.uint64(1023)) << np.uint64(52))
    root = _ROOTS[int(steps & np.uint64(63))] * whole
    factor = math.inf if power > HIGHEST_POWER else root + root * _rise(power, shifted - _SHIFT)
    return level + (x - level) * factor


def leak_after(x: Expr, a: Expr, b: Expr, elapsed: Expr) -> Expr:
    """The same, as a graph."""
    power, level = a * elapsed, -b / a
    near = x + (a * x + b) * elapsed * _mean_growth(power)
    if a.is_number and a.payload == 0.0:
        return near
    kept = apply("larger", power, _LOWEST_POWER)
    steps = (kept * _PER_STEP + _SHIFT) - _SHIFT
    doublings = apply("floor", steps * (1 / 64))
    whole = read(Table.of(2.0 ** np.arange(-1022, 1024)), doublings + 1022)
    root = read(Table.of(_ROOTS), steps - 64 * doublings) * whole
    factor = where(kept > HIGHEST_POWER, math.inf, root + root * _rise(kept, steps))
    far = where(x == level, x, level + (x - level) * factor)
    return where(abs(power) < _SERIES_BELOW, near, far)


def farthest(x: Expr, a: Expr, b: Expr, duration: Expr) -> Expr:
    """A value that it does not pass within some time. It needs no exponential.

    A decay is slower than its tangent, and stops at its level. Growth is slower than Pade's
    approximation of it.
    """
    power, tangent = a * duration, (a * x + b) * duration
    grown = tangent / where(power < 2.0, 1.0 - 0.5 * power, 0.0)
    return where(power <= -0.99, -b / a, x + where(a > 0.0, grown, tangent))
