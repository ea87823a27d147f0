"""What compiled code takes for granted about the parameters, which `replace` may change."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from jumpkit._compiler.expr.evaluation import evaluate
from jumpkit._compiler.expr.graph import OPERATIONS, Expr, constant, walk
from jumpkit._compiler.expr.tables import region_read
from jumpkit._model.layout import flatten
from jumpkit._model.problem import JumpProblem
from jumpkit._native.struct import Floats


def kind_of(problem: JumpProblem, name: str) -> type:
    """Whether a parameter holds truth values, integers, or any numbers."""
    value = problem._values["p"][name]
    if type(value) is bool or getattr(value, "dtype", None) == np.bool_:
        return bool
    if problem._parameters.fields[name].integer and not np.any(value % 1):
        return int
    return float


class Assumptions:
    """Parameters that give a model its structure, such as a graph, are compiled in as numbers.

    A problem in which they differ needs a program of its own.

    Attributes:
        changing: The parameters that a callback may change, of which nothing is assumed.
        pinned: By name, which elements of a parameter are compiled in.
        span: The times for which the code holds.
    """

    def __init__(self, problem: JumpProblem, changing: set[str]) -> None:
        self._problem, self._layout, self.changing = problem, problem._parameters, changing
        self._kinds: dict[str, type] = {}
        self._booleans: dict[str, bool] = {}
        self.pinned: dict[str, Any] = {}
        self.span = (-math.inf, math.inf)

    @cached_property
    def values(self) -> Floats:
        """The state and the parameters with which the problem starts."""
        values = np.empty(self._layout.stop)
        flatten(self._problem._state, self._problem._values["u"], values)
        flatten(self._layout, self._problem._values["p"], values)
        return values

    @property
    def spoilt(self) -> bool:
        """Whether something was assumed of a parameter before it was seen to change."""
        integers = [name for name, kind in self._kinds.items() if kind is int]
        return not self.changing.isdisjoint([*self.pinned, *integers])

    def concern(self, name: str) -> bool:
        """Whether anything is assumed of a parameter."""
        kind, flag = self._kinds.get(name, float), self._booleans.get(name)
        return name not in self.changing and bool(name in self.pinned or kind is not float or flag)

    def hold_for(self, problem: JumpProblem) -> bool:
        """Whether the code suits a problem that `replace` has made."""
        new, old = problem._values["p"], self._problem._values["p"]
        return (
            self.span[0] <= problem.tspan[0] <= problem.tspan[1] <= self.span[1]
            and all((type(new[name]) is bool) == was for name, was in self._booleans.items())
            and all(kind_of(problem, name) is kind for name, kind in self._kinds.items())
            and all(
                new[name] is old[name] or (np.ravel(new[name]) == np.ravel(old[name]))[mask].all()
                for name, mask in self.pinned.items()
            )
        )

    def hold_for_all(self, name: str, values: Any) -> bool:
        """The same, for each of some values of one parameter."""
        rows, kind = np.reshape(values, (len(values), -1)), self._kinds.get(name, float)
        if kind is bool or self._booleans.get(name):
            fits = bool(np.isin(rows, (0, 1)).all())
        else:
            fits = kind is float or not np.any(rows % 1)
        same = rows == np.ravel(self._problem._values["p"][name])
        return bool(fits and (name not in self.pinned or same[:, self.pinned[name]].all()))

    def kind(self, name: str) -> type:
        """`kind_of` a parameter, on which the code will rely."""
        if name in self.changing and kind_of(self._problem, name) is int:
            return float
        if name not in self._kinds:
            self._kinds[name] = kind_of(self._problem, name)
        return self._kinds[name]

    def is_flag(self, name: str) -> bool:
        """Whether a parameter is `True` or `False`, on which the code will rely."""
        flag = type(self._problem._values["p"][name]) is bool
        return self._booleans.setdefault(name, flag) and name not in self.changing

    def slots_behind(self, x: Expr) -> list[Any] | None:
        """The slots that an expression reads, if they are all parameters that stay fixed."""
        slots = []
        for each in walk([x]):
            if region := region_read(each):
                slots.append(np.arange(region.start, region.start + region.size))
            elif each.op == "load":
                slots.append(np.atleast_1d(each.payload))
            elif each.op not in OPERATIONS and each.op not in ("const", "lookup"):
                return None
        for first in (int(each[0]) for each in slots):
            if first < self._layout.start or self._layout.name_at(first) in self.changing:
                return None
        return slots

    def value_of(self, x: Expr) -> Any:
        """The value of an expression in the parameters alone."""
        return evaluate(walk([x]), self.values)[x.key]

    def pin(self, slots: Any) -> None:
        """Assume that these slots, of one parameter, keep their values."""
        if len(slots):
            name = self._layout.name_at(int(slots[0]))
            self.fix(name)
            self.pinned[name][slots - self._layout.fields[name].start] = True

    def fix(self, name: str) -> None:
        """Assume that a parameter does not change during a run, whatever its value."""
        field = self._layout.fields[name]
        self.pinned.setdefault(name, np.zeros(field.stop - field.start, bool))

    def folded(self, x: Expr) -> Expr:
        """An expression in fixed parameters alone as a constant; any other as it is."""
        slots = None if x.op == "const" else self.slots_behind(x)
        if slots is None:
            return x
        for each in slots:
            self.pin(each)
        return constant(self.value_of(x).astype(bool if x.boolean else float))
