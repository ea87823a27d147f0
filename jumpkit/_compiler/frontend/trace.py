"""Trace a function: run it on symbolic values, down each side of every `if`, and merge."""

import random
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jumpkit._base.errors import ModelError
from jumpkit._compiler.expr.graph import TIME, Expr, Untraceable, constant, load, rewrite, where
from jumpkit._compiler.expr.ramps import recognise_ramp
from jumpkit._compiler.frontend.source import Source
from jumpkit._compiler.frontend.symbolic_state import Memory, SymbolicRng, symbolic_view

_MOST_OPERATIONS = 150_000  # For a whole family. Past this, a loop compiled by Numba is better.
_MOST_MEMBERS = 5_000
_MOST_PATHS = 512
_DEEPEST_PATH = 64


class Trace(NamedTuple):
    """What a function returns, by position, and what it stores, as pairs of slot and value."""

    results: dict[int, Expr]
    stores: list[tuple[Any, Expr]]
    shape: tuple[int, ...] = ()

    def roots(self) -> list[Expr]:
        return [*self.results.values(), *(value for _, value in self.stores)]


class _Path(NamedTuple):
    results: dict[int, Expr]
    written: dict[Any, tuple[Any, Expr]]
    shape: tuple[int, ...]


class _NoHistory:
    def __getitem__(self, jump: Any) -> None:
        raise Untraceable("it reads `history`")

    marks = __getitem__
    __len__ = __iter__ = lambda self: self[0]


def trace(source: Source, function: Callable[..., Any]) -> list[Trace]:
    """One trace for all the members of a family if that can be had, or else one for each."""
    Expr.budget = _MOST_OPERATIONS
    try:
        if source.members is None:
            return [_repeatable(source, function, 0)]
        if source.members > 1:
            try:
                return [_repeatable(source, function, constant(np.arange(source.members)))]
            except (Untraceable, Exception):
                if source.members > _MOST_MEMBERS:
                    raise
        first = _repeatable(source, function, 0)
        return [first, *(_Tracer(source, function, i).run() for i in range(1, source.members))]
    finally:
        Expr.budget, Expr.decide = np.inf, None


def _repeatable(source: Source, function: Callable[..., Any], index: Any) -> Trace:
    """Trace twice. A function that reads a clock or draws its own numbers gives itself away."""
    first, budget = _Tracer(source, function, index).run(), Expr.budget
    Expr.budget = _MOST_OPERATIONS
    second = _Tracer(source, function, index).run()
    Expr.budget = budget
    if [each.key for each in first.roots()] != [each.key for each in second.roots()]:
        raise ModelError(
            "it gave different answers to the same arguments, so it depends on something outside "
            "the model. Draw random numbers from an affect's `rng`, and keep what changes in `u`."
        )
    return first


def global_generators() -> Any:
    """The state of the generators from which a library may draw on a function's behalf."""
    bits: Any = np.random.get_bit_generator()  # type: ignore[attr-defined]
    return random.getstate(), repr(bits.state.get("state", {}).get("pos", bits.state))


class _Tracer:
    def __init__(self, source: Source, function: Callable[..., Any], index: Any) -> None:
        self._source, self._function, self._index = source, function, index
        self._paths = 0

    def run(self) -> Trace:
        path = self._explore({})
        if len(path.written) > 1:  # Slots written on different paths may coincide too.
            together = Memory(lambda slot: None)
            for slot, value in path.written.values():
                together.write(slot, value)
        changed = [
            (slot, value) for slot, value in path.written.values() if value is not load(slot)
        ]
        tidy = rewrite(Trace(path.results, changed).roots(), recognise_ramp)
        stores = zip((slot for slot, _ in changed), tidy[len(path.results) :], strict=True)
        return Trace(dict(zip(path.results, tidy, strict=False)), list(stores), path.shape)

    def _explore(self, assumed: dict[int, bool]) -> _Path:
        """The merged outcome of every path that agrees with `assumed`, by the conditions' keys."""
        self._paths += 1
        if self._paths > _MOST_PATHS:
            raise Untraceable("it has too many branches")
        decided, met = dict(assumed), []

        def decide(condition: Expr) -> bool:
            if condition.key not in decided:
                if len(decided) >= _DEEPEST_PATH:
                    raise Untraceable("it loops on a symbolic condition")
                decided[condition.key] = True
                met.append(condition)
            return decided[condition.key]

        Expr.decide = decide
        path = self._follow()
        for condition in reversed(met):
            del decided[condition.key]
            path = _merge(condition, path, self._explore({**decided, condition.key: False}))
        return path

    def _follow(self) -> _Path:
        source, problem = self._source, self._source.problem
        memory = Memory(source.may_write)
        u, p = symbolic_view(problem._state, memory), symbolic_view(problem._parameters, memory)
        rng = SymbolicRng() if source.draws else None
        returned = source.call(self._function, self._index, u, p, TIME, rng, _NoHistory())
        results, shape = source.results(returned)
        return _Path({k: constant(value) for k, value in results.items()}, memory.written, shape)


def _merge(condition: Expr, a: _Path, b: _Path) -> _Path:
    if a.shape != b.shape:
        raise ModelError(f"it returns arrays of different shapes, {a.shape} and {b.shape}.")
    results = {
        k: where(condition, a.results.get(k, 0.0), b.results.get(k, 0.0))
        for k in a.results | b.results
    }
    written = {}
    for key, (slot, _) in (a.written | b.written).items():
        sides = (side.written[key][1] if key in side.written else load(slot) for side in (a, b))
        written[key] = (slot, where(condition, *sides))
    return _Path(results, written, a.shape)
