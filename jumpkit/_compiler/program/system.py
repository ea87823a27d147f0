"""A problem's differential equations, as graphs."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jumpkit._base.errors import ModelError
from jumpkit._compiler.expr.graph import Expr, apply, constant, load, rebuild, rewrite, walk, where
from jumpkit._compiler.frontend.source import Role, Source
from jumpkit._compiler.frontend.translate import Translator
from jumpkit._compiler.frontend.views import concrete_views
from jumpkit._model.problem import JumpProblem
from jumpkit._model.types import Namespace, UserFunction
from jumpkit._native.containers import Rows
from jumpkit._native.struct import Indices, Ints

_ZERO = constant(0.0)


class Kick(NamedTuple):
    """The Brownian motion numbered `source` moves a component by `size` times its increment."""

    component: int
    source: int
    size: Expr


class System(NamedTuple):
    """Differential equations: `values[slots[k]]` has the derivative `drift[k]`, and Ito `noise[k]`.

    That noise is the component's own. What components have in common is `shared`.

    If `clock` is a position, the independent variable is not the time, and that component is the
    time elapsed since `values[origin]`. The equations must then hold it at `values[origin + 1]`.
    """

    slots: Ints
    drift: list[Expr]
    noise: list[Expr] | None = None
    clock: int = -1
    origin: int = -1
    shared: tuple[Kick, ...] = ()

    @property
    def kicks(self) -> list[Kick]:
        """All the noise. The shared sources are numbered first."""
        first = 1 + max((kick.source for kick in self.shared), default=-1)
        own = [(k, size) for k, size in enumerate(self.noise or ()) if size is not _ZERO]
        return [*self.shared, *(Kick(k, first + n, size) for n, (k, size) in enumerate(own))]

    @property
    def graphs(self) -> list[Expr]:
        """The drift and all the noise."""
        return [*self.drift, *(kick.size for kick in self.kicks)]

    def components_of(self, count: int, owners: Ints, slots: Ints | Indices) -> Rows:
        """From pairs of an owner and a slot: for each of `count` owners, its components."""
        flows = np.isin(slots, self.slots)
        return Rows.from_pairs(count, owners[flows], np.searchsorted(self.slots, slots[flows]))

    @property
    def traced(self) -> bool:
        """Whether it has a Jacobian and a JAX form."""
        return not any(node.op == "call" for node in walk(self.graphs))


def system_of(problem: JumpProblem, translator: Translator) -> System:
    """Translate the flow and the noise."""

    def translated(role: str, function: UserFunction | None) -> dict[int, Expr]:
        if function is None:
            return {}
        source = Source(problem, f"the {role}", function, Role.FLOW)
        results = translator.translate(source).traces[0].results
        return dict(zip(results, _with_safe_roots(results, translator), strict=True))

    drift = translated("flow", problem.flow)
    own, *columns = (translated("noise", each) for each in _columns(problem, translator))
    slots = sorted({*drift, *own, *(slot for column in columns for slot in column)})
    component = {slot: k for k, slot in enumerate(slots)}
    return System(
        np.array(slots, np.int64),
        [drift.get(slot, _ZERO) for slot in slots],
        [own.get(slot, _ZERO) for slot in slots] if problem.noise else None,
        shared=tuple(
            Kick(component[slot], source, size)
            for source, column in enumerate(columns)
            for slot, size in column.items()
            if size is not _ZERO
        ),
    )


def _with_safe_roots(results: dict[int, Expr], translator: Translator) -> list[Expr]:
    """A root of a number that is negative only by the solver's error is 0."""
    least = -load(translator.storage.undershoot)

    def safe(x: Expr) -> Expr:
        if x.op not in ("sqrt", "power"):
            return x
        base, *exponent = x.args
        lost = (base < 0.0) & (base >= least)
        for power in exponent:
            lost = lost & (apply("floor", power) != power)
        return rebuild(x, [where(lost, 0.0, base), *exponent])

    return rewrite(results.values(), safe)


def _columns(problem: JumpProblem, translator: Translator) -> list[Callable[..., object] | None]:
    """The noise as functions of the flow's form: the variables' own, then each shared source's."""
    noise, state = problem.noise, problem._state
    if noise is None:
        return [None]

    def by_name(returned: object) -> Any:
        return returned if isinstance(returned, Mapping) else {state.sequence: returned}

    source = Source(problem, "the noise", noise, Role.FLOW)
    try:
        u, p = concrete_views(source, translator.storage.assumptions.values.copy())
        first = by_name(noise(u, p, problem.tspan[0]))
        depths = {key: np.ndim(state.slots(key)) for key in first}
        shared = {key: np.shape(x)[-1] for key, x in first.items() if np.ndim(x) == depths[key] + 1}
    except Exception:  # The translator will say what is wrong.
        return [noise]
    if not shared:
        return [noise]
    if len(counts := set(shared.values())) > 1:
        raise ModelError(
            "the noise: each variable that shares the Brownian motions needs a last axis with one "
            f"entry for each; got the lengths {sorted(counts)}. Fill the shorter with zeros."
        )

    @functools.wraps(noise)
    def own(u: Namespace, p: Namespace, t: object) -> dict[str, object]:
        return {key: x for key, x in by_name(noise(u, p, t)).items() if key not in shared}

    def column(k: int) -> Callable[..., object]:
        @functools.wraps(noise)
        def entries(u: Namespace, p: Namespace, t: object) -> dict[str, object]:
            found = by_name(noise(u, p, t))
            return {key: _last_axis(found[key], depths[key], k) for key in shared}

        return entries

    return [own if len(shared) < len(first) else None, *map(column, range(counts.pop()))]


def _last_axis(entries: Any, depth: int, k: int) -> object:
    if isinstance(entries, list | tuple):
        return [_last_axis(row, depth - 1, k) for row in entries] if depth else entries[k]
    return entries[..., k]
