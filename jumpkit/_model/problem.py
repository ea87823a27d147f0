"""`JumpProblem`: a whole model, with its initial state and span of time."""

import copy
import dataclasses
import math
import pickle
from bisect import bisect_right
from collections.abc import Hashable, Iterable, Mapping
from itertools import accumulate
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self

from jumpkit._base.errors import ModelError
from jumpkit._base.migration import knowing_foreign_keywords
from jumpkit._model.callbacks import BaseCallback, Callback
from jumpkit._model.components import Component, components_of, settled
from jumpkit._model.graphs import Edges, edges_of
from jumpkit._model.inputs import (
    as_mapping,
    by_name,
    checked_span,
    frozen_function,
    frozen_object,
    frozen_parts,
    merged,
    sequence_name,
    several,
    without_objects,
)
from jumpkit._model.jumps import AnyJump, JumpFamily, JumpOptions, definition_name, size_of
from jumpkit._model.layout import (
    Layout,
    Resolver,
    any_derived,
    derivation_order,
    derive,
)
from jumpkit._model.modules import WHOLE, Held, with_modules, without_modules
from jumpkit._model.snapshot import Snapshot
from jumpkit._model.types import Given, Graph, Key, Named, Span, UserFunction, Values

if TYPE_CHECKING:
    from jumpkit._compiler.frontend.assumptions import Assumptions


_Cache = dict[Hashable, Any]


class JumpProblem:
    """Jumps, the state that they act on, and an optional ODE between them.

    A problem is immutable and picklable. Whatever its functions close over is copied when it is
    built, so later changes to a global do not reach it.

    Args:
        jumps: `Jump`, `MassActionJump` and `JumpFamily` objects.
        u0: The initial state: a dict of numbers and arrays, or a plain sequence.
        tspan: The first and last time.
        params: A dict of numbers and arrays, or a plain sequence. A value here or in `u0` may be
            `Derived` from the parameters. The whole, or a value, may be an Equinox module. A
            value may also be an object such as a spline, a graph, a sparse matrix or ragged lists.
        flow: `flow(u, p, t)` returns the derivatives of the continuous variables, by name.
        noise: `noise(u, p, t)` returns the Ito noise of continuous variables, by name. Those that
            have an extra last axis share one Brownian motion for each of its entries.
        callbacks: `At`, `When` and `StopWhen` objects.
        observables: Names for functions `f(u, p, t)`, which results hold beside the variables.
        dependencies: A graph over all the jumps, as for a `JumpFamily`.
        counts: Further variables to treat as counts: whole, never negative, returned as int64.

    Example:
        A gene that switches on and off, and a protein that follows an ODE:

        >>> gene = jk.JumpProblem(
        ...     [jk.MassActionJump("off -> on", "k"), jk.MassActionJump("on -> off", 1.0)],
        ...     u0={"off": 1, "on": 0, "protein": 0.0},
        ...     tspan=(0, 10),
        ...     params={"k": 0.5},
        ...     flow=lambda u, p, t: {"protein": 20 * u.on - u.protein},
        ... )
        >>> gene
        <JumpProblem: 2 jumps, 3 variables, tspan=(0.0, 10.0), with a flow>
    """

    jumps: tuple[AnyJump, ...]
    u0: Any
    tspan: tuple[float, float]
    params: Any
    flow: UserFunction | None
    noise: UserFunction | None
    callbacks: tuple[Callback, ...]
    observables: Mapping[str, UserFunction]
    counts: tuple[Key, ...]
    max_step: float = math.inf  # The default of `solve`: the least that any jump asks for.

    _steered: tuple[str, ...] = ()  # The parameters that a `Simulation` assigns to.
    _dependencies: Edges | None
    _n_declared: int | None = None  # How many of the first jumps they cover, if not all.
    _offsets: list[int]  # The index of each definition's first jump, then the number of jumps.
    _given: dict[str, Named]  # Under "u" and "p", with `Derived` values still in place.
    _values: dict[str, Named]
    _derived: list[str]
    _state: Layout
    _parameters: Layout
    _shared: _Cache  # What was compiled: the same for every problem made by `replace`.
    _cached: _Cache  # What was worked out from this problem's own values.

    @knowing_foreign_keywords
    def __init__(
        self,
        jumps: Iterable[JumpOptions] | JumpOptions,
        u0: Given,
        tspan: Span,
        params: Given | None = None,
        *,
        flow: UserFunction | None = None,
        noise: UserFunction | None = None,
        callbacks: Iterable[BaseCallback] | BaseCallback = (),
        observables: Mapping[str, UserFunction] | None = None,
        dependencies: Graph | None = None,
        counts: Iterable[Key] = (),
    ) -> None:
        snapshot = Snapshot()
        own = vars(self)
        own["jumps"] = frozen_parts("jumps", jumps, AnyJump, snapshot)
        own["callbacks"] = frozen_parts("callbacks", callbacks, Callback, snapshot)
        for role, function in (("flow", flow), ("noise", noise)):
            own[role] = (
                None if function is None else frozen_function(f"the {role}", function, snapshot)
            )
        own["observables"] = MappingProxyType(
            {
                name: frozen_function(f"observable {name!r}", f, snapshot)
                for name, f in (observables or {}).items()
            }
        )
        own["counts"] = (counts,) if isinstance(counts, str) else tuple(counts)
        own["_offsets"] = [0, *accumulate(map(size_of, self.jumps))]
        own["_dependencies"] = (
            None if dependencies is None else edges_of(dependencies, self.n_jumps)
        )
        own["_shared"] = {}
        rest, modules = without_modules({} if params is None else params)
        plain, held = without_objects(rest, snapshot)
        start, numbers = by_name("u", u0, snapshot), by_name("p", plain, snapshot)
        if components_of(self.jumps):
            if sequence_name("u", u0):
                raise ModelError(
                    "these jumps bring variables of their own, so `u0` must be a dict."
                )
            objects = modules | held
            given = None if sequence_name("p", plain) or WHOLE in modules else numbers | objects
            own["jumps"], start, given = settled(self.jumps, start, given, {})
            brought = {name: x for name, x in given.items() if name not in objects}
            start, numbers = by_name("u", start, snapshot), numbers | brought
            counted = [name for part in components_of(self.jumps) for name in part.counts()]
            own["counts"] = tuple(dict.fromkeys([*self.counts, *counted]))
        self._assign(start, numbers, held, checked_span(tspan))
        state = own["_state"] = Layout.of("variable", self._values["u"], 0, sequence_name("u", u0))
        layout = Layout.of("parameter", self._values["p"], state.stop, sequence_name("p", plain))
        own["_parameters"] = dataclasses.replace(layout, modules=modules | held)
        self._publish()
        if clash := self.observables.keys() & state.fields.keys():
            raise ModelError(f"{min(clash)!r} is both a variable and an observable. Rename one.")

    @property
    def n_jumps(self) -> int:
        """The number of jumps, with each member of a family counted."""
        return self._offsets[-1]

    def jump_name(self, index: int) -> str:
        """What results and errors call the jump with this index."""
        position = bisect_right(self._offsets, index) - 1
        name = definition_name(self.jumps[position], position)
        family = isinstance(self.jumps[position], JumpFamily)
        return f"{name}[{index - self._offsets[position]}]" if family else name

    def replace(
        self, *, params: Given | None = None, u0: Given | None = None, tspan: Span | None = None
    ) -> Self:
        """A problem with the given names merged in.

        It shares all compiled code with this one, unless it changes a parameter that is an object,
        or one that says which variables a function reads or writes.

        Example:
            >>> decay = jk.JumpProblem(jk.MassActionJump("X -> 0", "k"), {"X": 9}, (0, 1), {"k": 1})
            >>> faster = decay.replace(params={"k": 5})
            >>> decay.params["k"], faster.params["k"]
            (1, 5)
        """
        new, held = copy.copy(self), self._held
        if held and (named := as_mapping(params)) and (changed := held.keys() & named.keys()):
            held |= {name: frozen_object(name, named[name], Snapshot()) for name in changed}
            params = {name: value for name, value in named.items() if name not in changed}
            modules = {**self._parameters.modules, **held}
            vars(new).update(
                _shared={}, _parameters=dataclasses.replace(self._parameters, modules=modules)
            )
        state = merged(self._state, "u", self._given["u"], u0)
        parameters = merged(self._parameters, "p", self._given["p"], params)
        new._assign(state, parameters, held, self.tspan if tspan is None else checked_span(tspan))
        self._state.check_shapes(new._values["u"])
        self._parameters.check_shapes(new._values["p"])
        if self.callbacks and (
            new._derived != self._derived
            or any(parameters[name] is not self._given["p"][name] for name in self._derived)
        ):  # Callbacks derive parameters in compiled code, which would now be the wrong code.
            vars(new)["_shared"] = {}
        new._publish()
        return new

    @knowing_foreign_keywords
    def extend(
        self,
        *,
        jumps: Iterable[JumpOptions] | JumpOptions = (),
        callbacks: Iterable[BaseCallback] | BaseCallback = (),
        observables: Mapping[str, UserFunction] | None = None,
        u0: Values | None = None,
        params: Values | None = None,
    ) -> "JumpProblem":
        """A new problem with these parts added, say to one that was loaded from a file.

        Example:
            >>> decay = jk.JumpProblem(jk.MassActionJump("X -> 0", 1), {"X": 9}, (0, 1))
            >>> decay.extend(jumps=[jk.MassActionJump("0 -> X", "b")], params={"b": 2}).n_jumps
            2
        """
        named = isinstance(self.params, Mapping)
        if (u0 and self._state.sequence) or (params and not named):
            raise ModelError(
                "names cannot be added to a plain sequence or a module. Build a new problem."
            )
        given = with_modules(self._given["p"], self._parameters.modules)
        kept = {"u": self._given["u"], "p": given if named else {}}
        added = dict(params or {}) if named else None
        jumps, state, parameters = settled(
            [*self.jumps, *several(jumps)], dict(u0 or {}), added, kept
        )
        new = JumpProblem(
            jumps,
            self.u0 if self._state.sequence else state,
            self.tspan,
            parameters if named else self.params,
            flow=self.flow,
            noise=self.noise,
            callbacks=[*self.callbacks, *several(callbacks)],
            observables={**self.observables, **(observables or {})},
            counts=self.counts,
        )
        if self._dependencies is not None:
            covered = self.n_jumps if self._n_declared is None else self._n_declared
            vars(new)["_dependencies"] = self._dependencies
            vars(new)["_n_declared"] = covered if covered < new.n_jumps else None
        return new

    def as_flow(self, jumps: str | int | Iterable[str | int] | None = None) -> "JumpProblem":
        """A new problem in which these jumps, by default all, are terms of the flow.

        Each adds its rate times what one event changes. The result is the rate equations, or a
        hybrid, and only approximates this problem. A random affect or a delay is refused.

        Args:
            jumps: Their names, or their positions in `self.jumps`. A family moves as a whole.

        Example:
            >>> decay = jk.JumpProblem(jk.MassActionJump("X -> 0", 1), {"X": 100}, (0, 1))
            >>> print(jk.solve(decay.as_flow())["X"][-1].round(2))
            36.79
        """
        from jumpkit._model.as_flow import as_flow

        return as_flow(self, jumps)

    def explain(self) -> str:
        """Print, and return, how each function will run and what was inferred about it."""
        from jumpkit._compiler.program.explain import explain

        print(report := explain(self))
        return report

    def _written(self, assumptions: "Assumptions") -> Self:
        """The problem as the compiler sees it, with the jumps of its components written out."""
        if not components_of(self.jumps):
            return self
        new, firsts = copy.copy(self), self._offsets
        vars(new)["jumps"] = tuple(
            frozen_parts("jumps", jump.written(self, first, assumptions), AnyJump, Snapshot())[0]
            if isinstance(jump, Component)
            else jump
            for jump, first in zip(self.jumps, firsts, strict=False)
        )
        return new

    def _steering(self, names: Iterable[str]) -> Self:
        """A copy whose code takes nothing for granted about these parameters."""
        new, steered = copy.copy(self), tuple(sorted({*self._steered, *names}))
        shared = self._shared.setdefault(("steered", steered), {})
        vars(new).update(_steered=steered, _shared=shared, _cached={})
        return new

    @property
    def _held(self) -> dict[str, Held]:
        return {name: x for name, x in self._parameters.modules.items() if isinstance(x, Held)}

    def _assign(
        self, state: Named, parameters: Named, held: dict[str, Held], tspan: tuple[float, float]
    ) -> None:
        values, order = {"p": dict(parameters), "u": dict(state)}, []
        if any_derived(parameters) or any_derived(state):
            p = Resolver(parameters | {name: each.value for name, each in held.items()})
            values["p"] = {name: p[name] for name in parameters}
            values["u"] = {name: derive("variable", name, x, p) for name, x in state.items()}
            order = derivation_order(p)
        given = {"u": state, "p": parameters}
        vars(self).update(tspan=tspan, _given=given, _values=values, _derived=order, _cached={})

    def _publish(self) -> None:
        """Set the public attributes that follow from the values."""
        own, values, step = vars(self), self._values, math.inf
        own["u0"] = _shown(self._state, values["u"])
        own["params"] = _shown(self._parameters, values["p"])
        if self._shared.get(Component, True):  # To search a large network again would be slow.
            parts = components_of(self.jumps)
            self._shared[Component] = bool(parts)
            step = min((part.longest_step(values["p"], self.tspan) for part in parts), default=step)
        own["max_step"] = step

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a problem cannot be changed. `replace` makes a changed copy.")

    def __copy__(self) -> Self:
        new = object.__new__(type(self))
        vars(new).update(vars(self))
        return new

    def __reduce__(self) -> tuple[object, ...]:
        import cloudpickle

        contents = {**vars(self), "_shared": {}, "_cached": {}}
        return _unpickled, (cloudpickle.dumps((type(self), contents)),)

    def __repr__(self) -> str:
        parts = f"{self.n_jumps} jumps, {self._state.stop} variables, tspan={self.tspan}"
        return f"<{type(self).__name__}: {parts}{', with a flow' if self.flow else ''}>"


def _shown(layout: Layout, values: Named) -> object:
    """The state or the parameters in the form in which they were given, and read-only."""
    if layout.sequence:
        return values[layout.sequence]
    whole = with_modules(values, layout.modules) if layout.modules else values
    return MappingProxyType(whole) if isinstance(whole, dict) else whole


def _unpickled(content: bytes) -> JumpProblem:
    kind, contents = pickle.loads(content)
    problem = object.__new__(kind)
    vars(problem).update(contents)
    return problem
