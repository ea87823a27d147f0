"""A user's function, with what it is for: how to call it, and what it may change and return."""

import enum
import inspect
import math
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np

from jumpkit._base.errors import ModelError
from jumpkit._compiler.expr.graph import Expr, truth, where
from jumpkit._model.layout import Layout
from jumpkit._model.problem import JumpProblem
from jumpkit._model.types import Namespace

_PACKAGE = str(Path(__file__).parents[2]) + "/"
_NOT_THE_TIME = ("p", "params", "parameters", "args", "theta", "u", "y", "x", "state")


class Role(enum.Enum):
    """What a function is for."""

    NUMBER = enum.auto()  # A rate, a bound or a window.
    DELAY = enum.auto()
    CONDITION = enum.auto()
    AFFECT = enum.auto()
    CALLBACK = enum.auto()
    DERIVATION = enum.auto()  # Sets the derived parameters.
    FLOW = enum.auto()
    OBSERVABLE = enum.auto()

    @property
    def changes_state(self) -> bool:
        return self in (Role.AFFECT, Role.CALLBACK, Role.DERIVATION)


@dataclass(frozen=True, eq=False)
class Source:
    """A function of `problem`. `members` is the size of its family, if it has one."""

    problem: JumpProblem
    label: str
    function: Callable[..., Any]
    role: Role = Role.NUMBER
    members: int | None = None

    @cached_property
    def extras(self) -> tuple[str, ...]:
        """What it takes after `t`: `rng` and `history` by name; `draws` is an unnamed `rng`."""
        first = 3 if self.members is None else 4
        code = getattr(self.function, "__code__", None)
        if isinstance(self.function, FunctionType) and code and code.co_argcount == first:
            *earlier, last = code.co_varnames[first - 3 : first]
            if {"t", "time"} & {*earlier} and last in _NOT_THE_TIME:
                raise ModelError(
                    f"{self.label} takes ({', '.join([*earlier, last])}), but jumpkit passes "
                    "(u, p, t): the state, the parameters, and the time last."
                )
            if not code.co_kwonlyargcount and not {"rng", "history"} & {*code.co_varnames}:
                return ()  # The usual case, without the cost of `inspect`.
        try:
            signature = inspect.signature(self.function)
        except (TypeError, ValueError):
            return ()
        named = tuple(name for name in ("rng", "history") if name in signature.parameters)
        random = self.role in (Role.AFFECT, Role.CALLBACK, Role.DELAY)
        if "rng" in named and not random:
            raise ModelError(f"{self.label} cannot be random, so it takes no `rng`.")
        for positional in ((), ("draws",)) if random and "rng" not in named else ((),):
            try:
                signature.bind(*range(first), *positional, **dict.fromkeys(named))
            except TypeError:
                continue
            return (*positional, *named)
        wanted = f"({'' if self.members is None else 'i, '}u, p, t{'[, rng]' if random else ''})"
        raise ModelError(f"{self.label} must take {wanted}, but it takes {signature}.")

    @property
    def draws(self) -> bool:
        """Whether it takes a generator."""
        return "rng" in self.extras or "draws" in self.extras

    def call(
        self,
        function: Any,
        i: object,
        u: Namespace,
        p: Namespace,
        t: object,
        rng: object,
        history: object,
    ) -> Any:
        """Call `function`, which is this one or a copy, with the arguments that it takes."""
        arguments = (u, p, t) if self.members is None else (i, u, p, t)
        named = {k: v for k, v in (("rng", rng), ("history", history)) if k in self.extras}
        return function(*arguments, *([rng] if "draws" in self.extras else []), **named)

    def may_write(self, slot: int) -> None:
        """Raise unless this function may change `slot`."""
        parameters = self.problem._parameters
        if not self.role.changes_state:
            raise ModelError("it changes `u` or `p`, which only an affect may do.")
        if slot < parameters.start or self.role is Role.DERIVATION:
            return
        if self.role is Role.AFFECT:
            raise ModelError("it changes `p`, which only a callback may do. Move the value to `u`.")
        if (name := parameters.name_at(slot)) in self.problem._derived:
            raise ModelError(f"it changes {name!r}, a derived parameter. Change what that reads.")

    def results(self, returned: object) -> tuple[dict[int, Any], tuple[int, ...]]:
        """What it returned, as numbers by position (for a flow, by slot), and their shape."""
        if self.role is Role.FLOW:
            return by_slot(self.problem._state, returned), ()
        if returned is None and self.role.changes_state:
            return {0: math.nan}, ()
        items = _numbers(returned)
        if self.role is Role.OBSERVABLE and items is not None:
            return dict(enumerate(items.flat)), items.shape
        if items is None or items.size != 1:
            what = (
                f"an array of shape {items.shape}" if items is not None else type(returned).__name__
            )
            advice = " An affect changes `u` in place." if self.role.changes_state else ""
            raise ModelError(f"it must return one number, but returned {what}.{advice}")
        value = items.flat[0]
        if self.role is Role.CONDITION and (value := _as_truth(value)) is None:
            raise ModelError("it must return True or False. Write a comparison, such as `u.v > 1`.")
        return {0: value}, ()

    def complaint(self, error: BaseException) -> ModelError:
        """`error`, raised by this function, as a message that says where."""
        if isinstance(error, ValueError) and "read-only" in str(error):
            cause = (
                "it writes to an array that it may only read. An affect may change `u`; for past "
                "event times, give the function an argument `history`."
            )
        elif isinstance(error, TypeError) and ("'invert'" in str(error) or "unary ~" in str(error)):
            cause = (
                "it applies ~ to a float. Variables are floats, even if they were given as truth "
                "values, so write `u.x == 0`."
            )
        else:
            cause = (
                str(error) if isinstance(error, ModelError) else f"{type(error).__name__}: {error}"
            )
        return ModelError(f"{self.label} ({self.place(error)}): {cause}")

    def place(self, error: BaseException | None = None) -> str:
        """The user's line that raised `error`, or else the function's first."""
        lines = [
            (frame.f_code.co_filename, line)
            for frame, line in traceback.walk_tb(error.__traceback__ if error else None)
        ]
        code = getattr(self.function, "__code__", None)
        own = [(code.co_filename, code.co_firstlineno)] if code else [("unknown", 0)]
        outside = [each for each in lines if not each[0].startswith(_PACKAGE)]
        inner = [each for each in outside if each[0] == own[0][0]]
        file, line = getattr(error, "place", None) or (own + outside[:1] + inner)[-1]
        return f"{Path(file).name}, line {line}"


def _numbers(value: object) -> Any:
    """`value` as an array of numbers or expressions, or None if it is something else."""
    if isinstance(value, Mapping | str | None):
        return None
    items = np.asarray(value)
    symbols = items.dtype == object and all(
        isinstance(x, Expr | Real | np.bool_) for x in items.flat
    )
    return items if symbols or items.dtype.kind in "biuf" else None


def _as_truth(value: object) -> Expr | bool | None:
    """None unless it is a truth value, or a flag joined to one, as in `u.alive and u.x > 1`."""
    if not isinstance(value, Expr):
        return bool(value) if value in (0, 1) else None
    if value.boolean or value.op != "where":
        return value if value.boolean else None
    test, *sides = value.args
    taken, other = (test if truth(side) is test else _as_truth(side) for side in sides)
    if taken is None or other is None:
        return None
    return test & taken if other is test else where(test, taken, other)


def by_slot(state: Layout, values: object) -> dict[int, Any]:
    """Numbers that are given by variable, by slot."""
    if not isinstance(values, Mapping):
        if not state.sequence or values is None:
            raise ModelError("it must return a dict, with an entry for each continuous variable.")
        if np.shape(_numbers(values)) != state.fields[state.sequence].shape:
            raise ModelError("it must return one number for each element of `u`, or a dict.")
        values = {state.sequence: values}
    entries: dict[int, Any] = {}
    for key, value in values.items():
        slots, items = np.asarray(state.slots(key)), _numbers(value)
        if items is None or items.shape not in ((), slots.shape):
            raise ModelError(f"{key!r} needs a number or an array of shape {slots.shape}.")
        entries.update(
            zip(slots.ravel().tolist(), np.broadcast_to(items, slots.shape).flat, strict=True)
        )
    return entries
