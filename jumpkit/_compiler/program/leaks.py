"""Recognise a flow in which each variable follows `x' = a x + b` on its own.

`a` and `b` may read the parameters and the other variables, as long as the flow does not move them.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jumpkit._compiler.expr.facts import slots_read
from jumpkit._compiler.expr.graph import OPERATIONS, TIME, Expr, Places, constant, walk, where
from jumpkit._compiler.expr.tables import region_read
from jumpkit._compiler.program.effects import Pairs
from jumpkit._compiler.program.slopes import Slopes, slopes_of
from jumpkit._compiler.program.touches import Touches, touches
from jumpkit._native.struct import Flags, Ints

if TYPE_CHECKING:
    from jumpkit._compiler.program.program import Program

_ZERO, _ONE = constant(0.0), constant(1.0)
_Line = tuple[Expr, Expr]


class LeakGraphs(NamedTuple):
    """`lines` has, for some components of the program's `system`, their `a` and `b`."""

    lines: list[tuple[int | Ints, Expr, Expr]]
    touches: Touches


def leaks_of(program: "Program") -> LeakGraphs | None:
    """The flow in that form; or None if it has another, or something needs all of it at once."""
    return program.once(leaks_of, lambda: _recognise(program, slopes_of(program)))


def _recognise(program: "Program", slopes: Slopes | None) -> LeakGraphs | None:
    if slopes is None:
        return None
    lines, forms, inputs = [], dict[int, _Line | None](), Pairs(2)
    for components, slope in slopes:
        slots = program.system.slots[components]
        if (line := linear_in(slope, slots, program.continuous, forms)) is None:
            return None
        lines.append((components, *line))
        for _, first, last in slots_read(line):
            if np.min(first) < program.n_variables and np.any(first < last):
                return None
            inputs.add(first, components)
    found = touches(program, inputs.rows(program.storage.size))
    return found and LeakGraphs(lines, found)


def linear_in(
    graph: Expr, slots: Places, continuous: Flags, forms: dict[int, _Line | None]
) -> _Line | None:
    """`a` and `b`, if the graph is `a x + b` for the variable `x` in these slots.

    In `forms`, a node that is constant between events has an `a` of zero.
    """
    for x in walk([graph]):
        if x.op == "load" and np.min(x.payload) < len(continuous) and continuous[x.payload].any():
            if not np.array_equal(x.payload, slots):
                return None
            forms[x.key] = _ONE, _ZERO
        elif x.key not in forms:
            known = [form for arg in x.args if (form := forms[arg.key]) is not None]
            forms[x.key] = _combined(x, known, continuous)
        if forms[x.key] is None:
            return None
    return forms[graph.key]


def _combined(x: Expr, args: list[_Line], continuous: Flags) -> _Line | None:
    region = region_read(x)
    if x is TIME or (region and continuous[region.start : region.start + region.size].any()):
        return None
    if x.op not in (*OPERATIONS, "const", "load", "lookup"):
        return None
    still = [a is _ZERO for a, _ in args]
    if all(still):
        return _ZERO, x
    (a, b), (c, d) = args[0], args[-1]
    if x.op in ("add", "subtract"):
        return (a + c, b + d) if x.op == "add" else (a - c, b - d)
    if x.op == "negative":
        return -a, -b
    if x.op == "multiply" and any(still):
        return (a * d, b * d) if still[1] else (b * c, b * d)
    if x.op == "divide" and still[1]:
        return a / d, b / d
    if x.op == "where" and still[0]:
        return where(b, args[1][0], c), where(b, args[1][1], d)
    return None
