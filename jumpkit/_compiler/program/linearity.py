"""Write a graph as a sum of the flow's variables, with weights that are constant between events."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jumpkit._compiler.expr.graph import OPERATIONS, TIME, Expr, Places, constant, walk, where
from jumpkit._compiler.expr.tables import region_read
from jumpkit._native.struct import Flags

_ZERO, _ONE = constant(0.0), constant(1.0)
_MOST_TERMS = 8


class Form(NamedTuple):
    """`offset`, plus each variable times its weight. Both dicts go by the key of its `load`."""

    offset: Expr
    weights: dict[int, Expr]
    slots: dict[int, Places]

    def scaled(self, change: Callable[[Expr], Expr]) -> "Form":
        weights = {key: change(weight) for key, weight in self.weights.items()}
        return Form(change(self.offset), weights, self.slots)

    def joined(self, other: "Form", join: Callable[[Expr, Expr], Expr]) -> "Form":
        slots = self.slots | other.slots
        weights = {k: join(self.weights.get(k, _ZERO), other.weights.get(k, _ZERO)) for k in slots}
        return Form(join(self.offset, other.offset), weights, slots)


class Forms:
    """Finds them, and remembers those of the nodes that it has seen."""

    def __init__(self, continuous: Flags) -> None:
        self._continuous = continuous
        self._known: dict[int, Form | None] = {}

    def of(self, graph: Expr) -> Form | None:
        """None unless the graph is linear in a few of the variables, and does not read the time."""
        for x in walk([graph]):
            if x.key not in self._known:
                args = [form for arg in x.args if (form := self._known[arg.key]) is not None]
                self._known[x.key] = self._combined(x, args)
            if (form := self._known[x.key]) is None or len(form.slots) > _MOST_TERMS:
                return None
        return self._known[graph.key]

    def _combined(self, x: Expr, args: list[Form]) -> Form | None:
        continuous, region = self._continuous, region_read(x)
        if x.op == "load" and np.min(x.payload) < len(continuous) and continuous[x.payload].any():
            flows = continuous[x.payload].all()
            return Form(_ZERO, {x.key: _ONE}, {x.key: x.payload}) if flows else None
        if x is TIME or (region and continuous[region.start : region.start + region.size].any()):
            return None
        if x.op not in (*OPERATIONS, "const", "load", "lookup"):
            return None
        if not any(each.slots for each in args):
            return Form(x, {}, {})
        first, last = args[0], args[-1]
        if x.op in ("add", "subtract"):
            return first.joined(last, Expr.__add__ if x.op == "add" else Expr.__sub__)
        if x.op == "negative":
            return first.scaled(Expr.__neg__)
        if x.op == "multiply" and not (first.slots and last.slots):
            form, factor = (first, last) if first.slots else (last, first)
            return form.scaled(lambda each: _times(each, factor.offset))
        if x.op == "divide" and not last.slots:
            return first.scaled(lambda each: each if each is _ZERO else each / last.offset)
        if x.op == "where" and not first.slots:
            return args[1].joined(last, lambda a, b: where(first.offset, a, b))
        return None


def _times(a: Expr, b: Expr) -> Expr:
    return _ZERO if a is _ZERO else b * a
