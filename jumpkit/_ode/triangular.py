"""The solution of `y' = A y` for a lower triangular `A`, and bounds on it, as graphs.

The exponential is found by scaling and squaring (Higham 2005, doi:10.1137/04061101X), which divides
by no difference of rates, so equal time constants are nothing special. The scale is fixed, so that
there is no branch. That serves however stiff the block is, since we expand the scaled exponential
exp(W) in S = W / (2 - W), which stays bounded: a mode that the series cannot follow has died out,
in its powers as in truth.
"""

import math
from typing import TypeAlias

from jumpkit._compiler.expr.graph import Expr, apply, constant, where
from jumpkit._compiler.expr.interval_rules import Interval
from jumpkit._ode.decay import HIGHEST_POWER, farthest

Matrix: TypeAlias = dict[tuple[int, int], Expr]
"""The entries that are not zero. Variable 0 is the constant 1, and has no row."""

_SERIES = (2, 0, -2 / 3, 2 / 3, -2 / 5)  # Of exp(2 S / (1 + S)) - 1, from the first power on.
_SQUARINGS = 12
_WHOLE_SQUARINGS = 4  # The last ones. Before them we square exp(W) - 1, to keep its digits.
_ZERO, _ONE, _FAR = constant(0.0), constant(1.0), 1e150


def state_after(matrix: Matrix, state: list[Expr], elapsed: Expr) -> list[Expr]:
    """The variables from 1 on, some time later."""
    size, step = len(state), elapsed * 2.0 ** -(_SQUARINGS + 1)
    power = _rise({place: entry * step for place, entry in matrix.items()}, size)
    diagonal = [power.pop((i, i), _ZERO) for i in range(size + 1)]
    for left in range(_SQUARINGS, 0, -1):
        if left == _WHOLE_SQUARINGS:
            diagonal = [1.0 + each for each in diagonal]
        shifted = [2.0 + each for each in diagonal] if left > _WHOLE_SQUARINGS else diagonal
        outer = {(i, j): x * _plus(shifted[i], diagonal[j]) for (i, j), x in power.items()}
        power = _sum(outer, _product(power, power))
        diagonal = [a * b for a, b in zip(diagonal, shifted, strict=True)]
    later, before = [], [_ONE, *state]
    for i in range(1, size + 1):
        inputs = (x * before[j] for (row, j), x in sorted(power.items()) if row == i)
        value = sum(inputs, diagonal[i] * before[i])
        overflows = matrix.get((i, i), _ZERO) * elapsed > HIGHEST_POWER
        later.append(where(overflows & ((before[i] != 0.0) | (value != 0.0)), math.inf, value))
    return later


def _rise(half: Matrix, size: int) -> Matrix:
    """exp(W) - 1, from W / 2."""
    inverse: Matrix = {(0, 0): _ONE}  # Of 1 - W / 2, by forward substitution.
    for i in range(1, size + 1):
        scale = 1.0 / (1.0 - half.get((i, i), _ZERO))
        row = {(i, j): half[i, j] for j in range(i) if (i, j) in half}
        inverse |= {place: x * scale for place, x in _product(row, inverse).items()}
        inverse[i, i] = scale
    ratio = {(i, j): x for (i, j), x in inverse.items() if i != j}
    ratio |= {(i, j): x * inverse[i, i] for (i, j), x in half.items() if i == j}
    rise: Matrix = {}
    for term in reversed(_SERIES):
        terms = {(i, i): constant(term) for i in range(size + 1) if term}
        rise = _product(ratio, _sum(rise, terms))
    return rise


def _plus(a: Expr, b: Expr) -> Expr:
    return a if b is _ZERO else a + b


def _sum(a: Matrix, b: Matrix) -> Matrix:
    return a | b | {place: a[place] + b[place] for place in a if place in b}


def _product(a: Matrix, b: Matrix) -> Matrix:
    total: Matrix = {}
    for i, k in sorted(a):
        total = _sum(total, {(i, j): a[i, k] * b[row, j] for row, j in b if row == k})
    return total


def courses(matrix: Matrix, state: list[Expr], duration: Expr) -> list[Interval]:
    """Where each variable may go within some time: between two leaks, with its extreme inputs."""
    found: list[Interval] = []
    for i, x in enumerate(state, 1):
        least = most = matrix.get((i, 0), _ZERO)
        for j, source in enumerate(found, 1):
            if (i, j) in matrix:
                ends = [matrix[i, j] * end for end in source]
                least, most = least + apply("smaller", *ends), most + apply("larger", *ends)
        low, high = (farthest(x, matrix.get((i, i), _ZERO), b, duration) for b in (least, most))
        low, high = where(low > -math.inf, low, -_FAR), where(high < math.inf, high, _FAR)
        found.append(Interval(apply("smaller", x, low), apply("larger", x, high)))
    return found
