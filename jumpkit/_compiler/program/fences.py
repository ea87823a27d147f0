"""Thresholds on one variable that follows `x' = a x + b`. When it gets there has a closed form."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Self

import numpy as np

from jumpkit._compiler.codegen.emit import Body, Routines, emit
from jumpkit._compiler.expr.facts import slots_named
from jumpkit._compiler.expr.graph import Expr, Places
from jumpkit._compiler.program.leaks import leaks_of
from jumpkit._compiler.program.linearity import Forms
from jumpkit._native.struct import Indices, Ints, Struct

if TYPE_CHECKING:
    from jumpkit._compiler.program.program import Program


class Fences(Struct):
    """By condition: it is false while `gain * x + offset` is below zero.

    Attributes:
        slots: Where `x` lies. A condition that has no fence has 0 here, and no routine.
        routines: Returns the gain, and writes the offset. Both are constant between events.
        inputs: The slots that any of them reads.
    """

    slots: Indices
    routines: Routines
    inputs: Ints

    @classmethod
    def none(cls) -> Self:
        return cls(slots=np.empty(0, np.int32), routines=emit([], 0), inputs=np.empty(0, np.int64))


def fences_of(program: "Program") -> Fences:
    """The fences of a program's conditions."""

    def build() -> Fences:
        count, bodies = len(program.triggers.conditional), []
        slots = np.zeros(count, np.int32)
        for numbers, graph in program.actions.conditions if leaks_of(program) else ():
            if fence := next(_fences(graph, program), None):
                slots[numbers], gain, offset = fence
                bodies.append((numbers, Body(gain, [(0, offset)])))
        inputs = slots_named([x for _, body in bodies for x in body.graphs()])
        return Fences(slots=slots, routines=emit(bodies, count), inputs=inputs)

    return program.once(Fences, build)


def _fences(condition: Expr, program: "Program") -> Iterator[tuple[Places, Expr, Expr]]:
    for gap in _gaps(condition):
        if (form := Forms(program.continuous).of(gap)) and len(form.slots) == 1:
            [(key, slots)] = form.slots.items()
            yield slots, form.weights[key], form.offset


def _gaps(condition: Expr) -> Iterator[Expr]:
    """Differences, none of which is below zero while the condition holds."""
    args = condition.args
    if condition.op in ("less", "less_equal"):
        yield args[1] - args[0]
    elif condition.op == "logical_not" and args[0].op in ("less", "less_equal"):
        yield args[0].args[0] - args[0].args[1]
    elif condition.op == "logical_and":
        yield from _gaps(args[0])
        yield from _gaps(args[1])
    elif condition.op == "where" and _is_false(args[1]):
        yield from _gaps(~args[0])
        yield from _gaps(args[2])
    elif condition.op == "where" and _is_false(args[2]):
        yield from _gaps(args[0])
        yield from _gaps(args[1])


def _is_false(x: Expr) -> bool:
    return x.is_number and not x.payload
