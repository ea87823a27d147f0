"""The mean effect of a jump in a unit of time, which is its rate times what it changes.

The functions here are traced as a user's are, so they reach `u` and `p` only by name and index.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jumpkit._base.errors import ModelError


class Place(NamedTuple):
    """One number in `u` or `p`. The array of a plain sequence has no name."""

    name: str | None
    position: tuple[int, ...] = ()

    @property
    def key(self) -> Any:
        """What a flow, a dict of increments or `counts` calls it."""
        if self.name is None:
            return self.position[0] if len(self.position) == 1 else ("u", *self.position)
        return (self.name, *self.position) if self.position else self.name

    def read(self, view: Any) -> Any:
        whole = view if self.name is None else view[self.name]
        return whole[self.position] if self.position else whole


class Factor(NamedTuple):
    """A reactant. If it is `discrete`, no molecule of it can be picked twice."""

    place: Place
    order: int
    discrete: bool


class Term(NamedTuple):
    """One jump. `member` is its index within a family, as the first of its arguments."""

    name: str
    rate: float | Place | Callable[..., Any]
    factors: tuple[Factor, ...]
    affect: tuple[tuple[Place, float], ...] | Callable[..., Any]
    member: tuple[int, ...] = ()


def propensity(term: Term, u: Any, p: Any, t: Any) -> Any:
    rate: Any = term.rate
    if isinstance(rate, Place):
        rate = rate.read(p)
    elif callable(rate):
        rate = rate(*term.member, u, p, t)
    for place, order, discrete in term.factors:
        amount = place.read(u)
        for picked in range(order):
            rate = rate * (np.maximum(amount - picked, 0.0) if discrete else amount)
        rate = rate / math.factorial(order) if order > 1 else rate
    return rate


def changes(term: Term, u: Any, p: Any, t: Any, originals: dict[Any, Any]) -> Any:
    """Pairs of a place and what one event adds to it. `originals` saves reading `u` again."""
    if not callable(term.affect):
        return term.affect
    touched: dict[Any, Any] = {}

    def get(name: str | None) -> Any:
        if name not in originals:
            value = u if name is None else u[name]
            # An array of objects shows which elements were assigned, whatever their values.
            originals[name] = value.copy().astype(object) if getattr(value, "ndim", 0) else value
        if name not in touched:
            value = originals[name]
            touched[name] = value.copy() if getattr(value, "ndim", 0) else value
        return touched[name]

    def put(name: str, value: Any) -> None:
        if getattr(get(name), "ndim", 0):
            touched[name][...] = value
        else:
            touched[name] = value

    term.affect(*term.member, get(None) if hasattr(type(u), "__len__") else _Draft(get, put), p, t)
    return [pair for name, new in touched.items() for pair in _moved(name, originals[name], new)]


def _moved(name: str | None, old: Any, new: Any) -> Iterator[tuple[Place, Any]]:
    if not getattr(old, "ndim", 0):
        if new is not old:
            yield Place(name), new - old
        return
    for position, before, after in zip(np.ndindex(old.shape), old.flat, new.flat, strict=True):
        if after is not before:
            yield Place(name, position), after - before


class _Draft:
    """The `u` that an affect is given, so that it changes a copy. It has no names of its own."""

    __slots__ = ("access",)

    def __init__(self, get: Callable[..., Any], put: Callable[..., None]) -> None:
        object.__setattr__(self, "access", (get, put))

    def __getitem__(self, name: str) -> Any:
        return object.__getattribute__(self, "access")[0](name)

    def __setitem__(self, name: str, value: Any) -> None:
        object.__getattribute__(self, "access")[1](name, value)

    def __getattribute__(self, name: str) -> Any:
        return object.__getattribute__(self, name) if name.startswith("__") else self[name]

    __setattr__ = __setitem__


def entries(slopes: Any, places_of: Callable[[Any], Any]) -> Iterator[tuple[Place, Any]]:
    """What a flow has returned, number by number."""
    for key, value in slopes.items() if isinstance(slopes, Mapping) else [("u", slopes)]:
        shape, places = places_of(key)
        if not shape:
            yield places[0], value
        else:
            yield from zip(places, np.broadcast_to(np.array(value), shape).flat, strict=True)


def summed_flow(
    terms: tuple[Term, ...],
    moved: tuple[Place, ...],
    earlier: Callable[..., Any] | None,
    places_of: Callable[[Any], Any],
) -> Callable[..., Any]:
    """An `earlier` flow plus the drift of the terms, which change nothing but what is `moved`."""

    def flow(u: Any, p: Any, t: Any) -> dict[Any, Any]:
        slopes: dict[Place, Any] = dict.fromkeys(moved, 0.0)
        originals: dict[Any, Any] = {}
        for term in terms:
            rate = propensity(term, u, p, t)
            for place, change in changes(term, u, p, t, originals):
                if place not in slopes:
                    raise ModelError(
                        f"the affect of {term.name!r} changes {place.key!r} only in some states, "
                        "so it cannot be part of a flow. Split it into one jump for each case."
                    )
                slopes[place] = slopes[place] + rate * change
        for place, slope in entries(earlier(u, p, t), places_of) if earlier else ():
            slopes[place] = slopes[place] + slope if place in slopes else slope
        return {place.key: slope for place, slope in slopes.items()}

    return flow
