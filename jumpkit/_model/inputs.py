"""Bring what a problem is given to the form in which it is kept: checked, named and frozen."""

import copy
import dataclasses
import math
from collections.abc import Iterable, Mapping
from types import UnionType
from typing import Any, TypeVar

import numpy as np

from jumpkit._base.errors import ModelError, unknown_name
from jumpkit._model.callbacks import BaseCallback
from jumpkit._model.graphs import edges_of
from jumpkit._model.jumps import AnyJump, JumpFamily, JumpOptions, definition_name
from jumpkit._model.layout import Derived, Layout, as_numbers
from jumpkit._model.modules import Held, is_object, without_modules
from jumpkit._model.snapshot import Snapshot
from jumpkit._model.types import Named, Span, UserFunction, Value, Values

_Part = TypeVar("_Part", bound=JumpOptions | BaseCallback)


def checked_span(tspan: Span) -> tuple[float, float]:
    """`tspan` as two floats in order."""
    try:
        start, end = map(float, tspan)
    except (TypeError, ValueError):
        raise ModelError(
            f"`tspan` must be a pair of times, such as (0, 10); got {tspan!r}."
        ) from None
    if not math.isfinite(end - start):
        raise ModelError(f"`tspan` must be finite; got {tspan!r}. `StopWhen` can end a run early.")
    if end < start:
        raise ModelError(f"`tspan` {tspan!r} is reversed. Give the earlier time first.")
    return start, end


def frozen_function(label: str, function: object, snapshot: Snapshot | None = None) -> UserFunction:
    """A copy of `function` that later changes to what it closes over do not reach.

    Functions that are frozen by one `snapshot` share their copies. Errors call it `label`.
    """
    if not callable(function):
        raise ModelError(f"{label} must be a function; got {function!r:.60}.")
    try:
        return (snapshot or Snapshot()).root(function)
    except ModelError as error:
        raise ModelError(f"{label}: {error}") from None


def several(given: Iterable[_Part] | _Part) -> Iterable[_Part]:
    """Jumps or callbacks, of which one may be given alone."""
    return given if isinstance(given, Iterable) else [given]


def frozen_parts(
    role: str, given: Iterable[_Part] | _Part, kinds: UnionType, snapshot: Snapshot
) -> tuple[_Part, ...]:
    """Copies of jumps or callbacks whose functions are frozen."""
    copies: list[_Part] = []
    for position, item in enumerate(several(given)):
        if not isinstance(item, kinds):
            names = ", ".join(kind.__name__ for kind in kinds.__args__)
            raise ModelError(f"`{role}` may hold only {names}; item {position} is {item!r}.")
        owner = f"{role}[{position}]"
        if isinstance(item, AnyJump):
            owner = definition_name(item, position)
        changes: dict[str, object] = {
            name: frozen_function(f"the {name} of {owner!r}", value, snapshot)
            for name, value in vars(item).items()
            if callable(value) and name != "dependencies"
        }
        if (
            isinstance(item, JumpFamily)
            and item.dependencies is not None
            and not hasattr(item, "_edges")
        ):
            changes["_edges"] = edges_of(item.dependencies, item.size)
        copies.append(copy.copy(item) if changes else item)
        vars(copies[-1]).update(changes)
    return tuple(copies)


def frozen_object(name: str, value: object, snapshot: Snapshot) -> Held:
    """The copy of a parameter that is not an array of numbers."""
    try:
        return Held(snapshot.root(value))
    except ModelError as error:
        raise ModelError(f"the parameter {name!r}: {error}") from None


def as_mapping(values: Any) -> Values | None:
    """What a dict, a dataclass, a named tuple or a pandas Series holds. None if it has no names."""
    if type(values) is dict:
        return values
    if dataclasses.is_dataclass(values):
        return {field.name: getattr(values, field.name) for field in dataclasses.fields(values)}
    if hasattr(values, "_asdict"):
        return dict(values._asdict())
    if hasattr(values, "keys"):
        return {name: values[name] for name in values.keys()}  # noqa: SIM118 (a Series needs it)
    return None


def without_objects(params: object, snapshot: Snapshot) -> tuple[object, dict[str, Held]]:
    """The parameters that are numbers, and frozen copies of the rest."""
    named = as_mapping(params) or {}
    held = {
        name: frozen_object(name, value, snapshot)
        for name, value in named.items()
        if not isinstance(value, Derived) and is_object(value)
    }
    if not held:
        return params, held
    return {name: value for name, value in named.items() if name not in held}, held


def sequence_name(key: str, values: object) -> str | None:
    """`key` if the state or the parameters are a plain sequence, and None if they have names."""
    return key if as_mapping(values) is None else None


def by_name(key: str, values: object, snapshot: Snapshot | None = None) -> Named:
    """The state, "u", or the parameters, "p", by name. A plain sequence goes under `key`."""
    noun = "variable" if key == "u" else "parameter"
    mapping = as_mapping(values)
    if mapping is None:
        return {key: np.atleast_1d(as_numbers(noun, key, values))}
    return {
        name: Derived(frozen_function(f"the {noun} {name!r}", value.function, snapshot))
        if isinstance(value, Derived)
        else as_numbers(noun, name, value)
        for name, value in mapping.items()
    }


def merged(layout: Layout, key: str, old: Named, changes: object) -> Named:
    """The state or the parameters, with the user's `changes` to them."""
    if changes is None:
        return old
    if layout.modules:
        changes, modules = without_modules(changes)
        if any(skeleton != layout.modules.get(name) for name, skeleton in modules.items()):
            raise ModelError(
                "a module may differ from the one that it replaces only in its numbers. For other "
                "fields, layers or functions, build a new problem."
            )
    if layout.sequence and isinstance(changes, Mapping):
        whole = np.array(old[key], float)
        for index, value in changes.items():
            whole.flat[layout.slots(index) - layout.start] = value
        changes = whole
    elif not layout.sequence and as_mapping(changes) is None:
        raise ModelError(f"the {layout.noun}s have names, so give the changes as a dict.")
    new = dict(old)
    for name, value in by_name(key, changes).items():
        if name not in old:
            raise ModelError(unknown_name(layout.noun, name, old))
        new[name] = _like(old[name], value)
    return new


def _like(old: Value | Derived, new: Value | Derived) -> Value | Derived:
    """Truth values stay so if they are replaced by zeros and ones."""
    if type(old) is bool and type(new) in (int, float) and new in (0, 1):
        return bool(new)
    if isinstance(new, np.ndarray) and getattr(old, "dtype", None) == np.bool_:
        return as_numbers("parameter", "", new != 0) if np.isin(new, (0, 1)).all() else new
    return new
