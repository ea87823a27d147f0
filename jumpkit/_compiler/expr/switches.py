"""The moments at which a function of time switches or turns, which no step may pass over.

A solver sees its equations only at the stages of a step. It cannot miss an input that is smooth and
monotonic over the step, since the two ends then show all of it. So it is stopped wherever one of
the selectors that are found here changes its value.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from jumpkit._compiler.expr.calculus import jacobian
from jumpkit._compiler.expr.graph import OPERATIONS, TIME, Expr, walk
from jumpkit._compiler.expr.tables import region_read
from jumpkit._native.struct import Flags

_STILL, _STEPPED, _LINEAR, _CURVED, _FLOWING = range(5)
"""How a node changes between events and switches. One that is flowing reads the ODE's state."""

_STEPS = ("less", "less_equal", "floor", "ceil", "trunc", "rint", "sign", "floor_divide")
_CORNERS = ("minimum", "maximum", "fmin", "fmax", "smaller", "larger")
_LINEAR_OPS = ("add", "subtract", "negative", "where", "unless", "check", "within")
_PIECEWISE = (*_CORNERS, "absolute", "remainder", "copysign")
_SIGMOIDS = ("tanh", "arctan", "erf", "erfc")
_MONOTONIC = ("exp", "expm1", "log", "log2", "log10", "log1p", "sqrt", "cbrt", "sinh", "ramp")
_FLAT = 1e-9  # A relative slope below this may be rounding error, whose sign would chatter.


def selectors(equations: Sequence[Expr], continuous: Flags) -> list[Expr]:
    """Expressions in the time, each constant in pieces, whose changes are the moments."""
    nodes, kinds = walk(equations), dict[int, int]()
    for x in nodes:
        kinds[x.key] = _kind(x, [kinds[arg.key] for arg in x.args], continuous)
    found: dict[int, Expr] = {}
    exposed = {each.key for each in equations}  # Not inside a piece of an interpolant.
    for x in reversed(nodes):
        if x.key in exposed and x.op != "within":
            exposed.update(arg.key for arg in x.args)
        degrees = [kinds[arg.key] for arg in x.args]
        if kinds[x.key] != _FLOWING and max(degrees, default=_STILL) >= _LINEAR:
            turns = _turns(x, degrees) if x.key in exposed and kinds[x.key] == _CURVED else ()
            found.update((each.key, each) for each in (*_switches(x), *turns))
    return [each for each in found.values() if each.op != "const"]


def _kind(x: Expr, args: list[int], continuous: Flags) -> int:
    highest = max(args, default=_STILL)
    if x is TIME:
        return _LINEAR
    if x.op == "load":
        flows = np.min(x.payload) < len(continuous) and continuous[x.payload].any()
        return _FLOWING if flows else _STILL
    if region := region_read(x):
        if continuous[region.start : region.start + region.size].any():
            return _FLOWING
    elif x.op not in (*OPERATIONS, "const", "lookup", "check"):
        return _FLOWING
    if highest in (_STILL, _STEPPED, _FLOWING) or x.op in (*_LINEAR_OPS, *_PIECEWISE):
        return highest
    if x.boolean or x.op in (*_STEPS, "lookup"):
        return _STEPPED
    scaled = (x.op == "multiply" and min(args) < _LINEAR) or (
        x.op == "divide" and args[1] < _LINEAR
    )
    return highest if scaled else _CURVED


def _switches(x: Expr) -> Iterator[Expr]:
    if x.op in _STEPS or (x.op == "lookup" and x.payload.count):
        yield x
    elif x.op in ("equal", "not_equal", *_CORNERS) and x.args[0] is not x.args[1]:
        yield x.args[0] < x.args[1]
        if x.boolean:  # Two sides may be equal for a while, as where an input is exactly zero.
            yield x.args[1] < x.args[0]
    elif x.op == "not_equal":  # A test for NaN.
        yield x
    elif x.op in ("absolute", "copysign"):
        yield x.args[-1] < 0.0
    elif x.op == "remainder":
        yield x.args[0] // x.args[1]


def _turns(x: Expr, degrees: list[int]) -> Iterator[Expr]:
    """Where a smooth node has a peak or a trough, or the middle of a steep rise."""
    if x.op == "add":  # The denominator of a logistic function.
        for term, other in (x.args, x.args[::-1]):
            if term.op == "exp" and other.is_number:
                yield term.args[0] < 0.0
    elif x.op in (*_SIGMOIDS, *_MONOTONIC):
        if x.op in _SIGMOIDS:
            yield x.args[0] < 0.0
        if degrees[0] == _CURVED:
            yield from _rising(x.args[0])
    elif x.op in ("sin", "cos") and degrees[0] == _LINEAR:
        return  # A plain wave is nowhere flat, so the solver cannot lose sight of it.
    elif x.op == "square" and degrees[0] == _LINEAR:
        yield x.args[0] < 0.0
    elif x.op not in (*_LINEAR_OPS, *_PIECEWISE):
        scaled = x.op in ("multiply", "divide") and degrees[1] < _LINEAR
        if not (scaled or (x.op == "multiply" and degrees[0] < _LINEAR)):
            yield from _rising(x)


def _rising(x: Expr) -> Iterator[Expr]:
    for slope in jacobian([x], [TIME])[0].values():
        yield slope * (abs(TIME) + np.finfo(float).tiny) > _FLAT * abs(x)
