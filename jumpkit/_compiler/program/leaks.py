"""Recognise a flow in which each variable follows `x' = a x + b` on its own.

`a` and `b` may read the parameters and the other variables, as long as the flow does not move them.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jumpkit._compiler.expr.facts import slots_read
from jumpkit._compiler.expr.graph import Expr, constant, load
from jumpkit._compiler.program.effects import Pairs
from jumpkit._compiler.program.linearity import Forms
from jumpkit._compiler.program.slopes import Slopes, slopes_of
from jumpkit._compiler.program.touches import Touches, touches
from jumpkit._native.struct import Ints

if TYPE_CHECKING:
    from jumpkit._compiler.program.program import Program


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
    lines, forms, inputs = [], Forms(program.continuous), Pairs(2)
    for components, slope in slopes:
        form, own = forms.of(slope), load(program.system.slots[components]).key
        if form is None or form.slots.keys() - {own}:
            return None
        line = form.weights.get(own, constant(0.0)), form.offset
        lines.append((components, *line))
        for _, first, last in slots_read(line):
            if np.min(first) < program.n_variables and np.any(first < last):
                return None
            inputs.add(first, components)
    found = touches(program, inputs.rows(program.storage.size))
    return found and LeakGraphs(lines, found)
