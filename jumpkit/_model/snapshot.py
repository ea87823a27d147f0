"""Freeze what a model's functions close over, as it is when the problem is built.

A compiler treats closed-over data as constant. That is right only if nothing can change it, so
the functions get read-only copies, and whatever is not constant by nature is refused.
"""

import array
import collections
import random
from collections.abc import Iterator
from types import BuiltinMethodType, FunctionType, ModuleType
from typing import Any

import numpy as np

from jumpkit._base.errors import ModelError
from jumpkit._model.rebinding import Rebinder, Usage, refuse_change

OWN_RANDOMNESS = (
    "it draws random numbers of its own, which the seed cannot reproduce and a compiler would "
    "freeze. An affect may take a fourth argument `rng` and draw from that. A rate cannot be "
    "random: keep the random quantity in `u`."
)


class FrozenList(list[Any]):
    """A list that refuses changes."""

    append = extend = insert = remove = pop = clear = sort = reverse = refuse_change
    appendleft = popleft = extendleft = rotate = refuse_change
    __setitem__ = __delitem__ = __iadd__ = __imul__ = refuse_change

    def __reduce__(self) -> Any:
        return FrozenList, (list(self),)


class FrozenDict(dict[Any, Any]):
    """A dict that refuses changes. `default` serves missing keys, as in a `defaultdict`."""

    default: Any = None
    update = pop = popitem = clear = setdefault = refuse_change
    __setitem__ = __delitem__ = __ior__ = refuse_change

    def __missing__(self, key: Any) -> Any:
        if self.default is None:
            raise KeyError(key)
        return Snapshot()(self.default())

    def __reduce__(self) -> Any:
        return FrozenDict, (dict(self),), vars(self)


class FrozenSet(frozenset[Any]):
    """A set that refuses changes."""

    add = discard = remove = pop = clear = update = refuse_change


def copy_container(rebinder: Rebinder, value: Any) -> Any:
    """A frozen list or dict whose items are rebound; or None if `value` is neither."""
    if isinstance(value, list | collections.deque | array.array | bytearray):
        items = rebinder.remember(value, FrozenList())
        list.extend(items, map(rebinder, value))
        return items
    if isinstance(value, dict):
        entries = rebinder.remember(value, FrozenDict())
        dict.update(entries, {key: rebinder(item) for key, item in value.items()})
        factory = getattr(value, "default_factory", None) or getattr(value, "default", None)
        entries.default = int if isinstance(value, collections.Counter) else factory
        return entries
    return None


def _is_random(value: Any) -> bool:
    owner = getattr(value, "__self__", None) if callable(value) else None
    generators = (random.Random, np.random.RandomState, np.random.Generator)
    return (
        isinstance(value, generators)
        or isinstance(owner, generators)
        or any(value is each for each in (random, np.random, np.random.default_rng))
    )


class Snapshot(Rebinder):
    """Makes the frozen copy of a function."""

    def named(self, value: Any, attributes: set[str | None]) -> Any:
        if value is np and "random" in attributes:
            raise ModelError(OWN_RANDOMNESS)
        return super().named(value, attributes)

    def finish(self, function: FunctionType, usage: Usage) -> Any:
        if usage.assigns_outside:
            refuse_change()
        return function

    def other(self, value: Any) -> Any:
        if _is_random(value):
            raise ModelError(OWN_RANDOMNESS)
        if isinstance(value, Iterator) and not hasattr(value, "write"):
            refuse_change()
        if (container := copy_container(self, value)) is not None:
            return container
        if isinstance(value, set):
            return FrozenSet(value)
        if isinstance(value, np.ndarray):
            value = value.copy()
            value.flags.writeable = False
            return value
        if isinstance(value, BuiltinMethodType) and isinstance(value.__self__, list | dict | set):
            return getattr(self(value.__self__), value.__name__)
        if hasattr(type(value), "copy") and not (callable(value) or isinstance(value, ModuleType)):
            return value.copy()  # A sparse matrix, a data frame, a graph.
        return value
