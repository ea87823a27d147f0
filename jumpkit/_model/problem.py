"""`JumpProblem`: a whole model, with its initial state and span of time."""

import copy
import dataclasses
import math
import pickle
from bisect import bisect_right
from collections.abc import Callable, Iterable, Mapping
from itertools import accumulate
from types import MappingProxyType
from typing import Any, Self

import numpy as np

from jumpkit._base.errors import ModelError, unknown_name
from jumpkit._base.migration import knowing_foreign_keywords
from jumpkit._model.callbacks import Callback
from jumpkit._model.components import Component, components_of, settled
from jumpkit._model.graphs import edges_of
from jumpkit._model.jumps import AnyJump, JumpFamily, MassActionJump, size_of
from jumpkit._model.layout import Derived, Layout, Resolver, as_numbers, derivation_order, derive
from jumpkit._model.modules import WHOLE, Held, is_object, with_modules, without_modules
from jumpkit._model.snapshot import Snapshot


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
    """

    jumps: tuple[AnyJump, ...]
    u0: Any
    tspan: tuple[float, float]
    params: Any
    flow: Callable[..., Any] | None
    noise: Callable[..., Any] | None
    callbacks: tuple[Callback, ...]
    observables: Mapping[str, Callable[..., Any]]
    counts: tuple[str, ...]
    max_step: float = math.inf  # The default of `solve`: the least that any jump asks for.

    _steered: tuple[str, ...] = ()  # The parameters that a `Simulation` assigns to.
    _dependencies: Any
    _n_declared: int | None = None  # How many of the first jumps they cover, if not all.
    _offsets: list[int]  # The index of each definition's first jump, then the number of jumps.
    _given: dict[str, dict[str, Any]]  # Under "u" and "p", with `Derived` values still in place.
    _values: dict[str, dict[str, Any]]
    _derived: list[str]
    _state: Layout
    _parameters: Layout
    _shared: dict[Any, Any]  # What was compiled: the same for every problem made by `replace`.
    _cached: dict[Any, Any]  # What was worked out from this problem's own values.

    @knowing_foreign_keywords
    def __init__(
        self,
        jumps: Iterable[AnyJump] | AnyJump,
        u0: Any,
        tspan: tuple[float, float],
        params: Any = None,
        *,
        flow: Callable[..., Any] | None = None,
        noise: Callable[..., Any] | None = None,
        callbacks: Iterable[Callback] | Callback = (),
        observables: Mapping[str, Callable[..., Any]] | None = None,
        dependencies: Any = None,
        counts: Iterable[str] = (),
    ) -> None:
        snapshot = Snapshot()
        own = vars(self)
        own["jumps"] = _frozen_all("jumps", jumps, AnyJump, snapshot)
        own["callbacks"] = _frozen_all("callbacks", callbacks, Callback, snapshot)
        for role, function in (("flow", flow), ("noise", noise)):
            own[role] = None if function is None else _frozen(f"the {role}", function, snapshot)
        own["observables"] = MappingProxyType(
            {
                name: _frozen(f"observable {name!r}", f, snapshot)
                for name, f in (observables or {}).items()
            }
        )
        own["counts"] = (counts,) if isinstance(counts, str) else tuple(counts)
        own["_offsets"] = [0, *accumulate(map(size_of, self.jumps))]
        own["_dependencies"] = (
            None if dependencies is None else edges_of(dependencies, self.n_jumps)
        )
        own["_shared"] = {}
        params, modules = without_modules({} if params is None else params)
        params, held = _without_objects(params, snapshot)
        start, numbers = _named("u", u0, snapshot), _named("p", params, snapshot)
        if components_of(self.jumps):
            if _sequence("u", u0):
                raise ModelError(
                    "these jumps bring variables of their own, so `u0` must be a dict."
                )
            objects = modules | held
            given = None if _sequence("p", params) or WHOLE in modules else numbers | objects
            own["jumps"], start, given = settled(self.jumps, start, given, {})
            brought = {name: x for name, x in given.items() if name not in objects}
            start, numbers = _named("u", start, snapshot), numbers | brought
            counted = [name for part in components_of(self.jumps) for name in part.counts()]
            own["counts"] = tuple(dict.fromkeys([*self.counts, *counted]))
        self._assign(start, numbers, held, tspan)
        state = own["_state"] = Layout.of("variable", self._values["u"], 0, _sequence("u", u0))
        layout = Layout.of("parameter", self._values["p"], state.stop, _sequence("p", params))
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

    def replace(self, *, params: Any = None, u0: Any = None, tspan: Any = None) -> Self:
        """A problem with the given names merged in.

        It shares all compiled code with this one, unless it changes a parameter that is an object,
        or one that says which variables a function reads or writes.
        """
        new, held = copy.copy(self), self._held
        if changed := [
            name for name in held if params is not None and name in (_as_mapping(params) or ())
        ]:
            params = dict(_as_mapping(params) or {})
            held |= {
                name: Held(_frozen_data(name, params.pop(name), Snapshot())) for name in changed
            }
            modules = {**self._parameters.modules, **held}
            vars(new).update(
                _shared={}, _parameters=dataclasses.replace(self._parameters, modules=modules)
            )
        state = _merged(self._state, "u", self._given["u"], u0)
        parameters = _merged(self._parameters, "p", self._given["p"], params)
        new._assign(state, parameters, held, self.tspan if tspan is None else tspan)
        for layout, values in (
            (self._state, new._values["u"]),
            (self._parameters, new._values["p"]),
        ):
            for name, value in values.items():
                if (shape := getattr(value, "shape", ())) != layout.fields[name].shape:
                    raise ModelError(
                        f"the {layout.noun} {name!r} has shape {layout.fields[name].shape}, not "
                        f"{shape}. To change a shape, build a new problem."
                    )
        if new._derived != self._derived or any(
            parameters[name] is not self._given["p"][name] for name in self._derived
        ):  # Callbacks derive parameters in compiled code, which would now be the wrong code.
            vars(new)["_shared"] = {} if self.callbacks else new._shared
        new._publish()
        return new

    @knowing_foreign_keywords
    def extend(
        self,
        *,
        jumps: Iterable[AnyJump] = (),
        callbacks: Iterable[Callback] = (),
        observables: Mapping[str, Callable[..., Any]] | None = None,
        u0: Mapping[str, Any] | None = None,
        params: Mapping[str, Any] | None = None,
    ) -> "JumpProblem":
        """A new problem with these parts added, say to one that was loaded from a file."""
        named = isinstance(self.params, Mapping)
        if (u0 and self._state.sequence) or (params and not named):
            raise ModelError(
                "names cannot be added to a plain sequence or a module. Build a new problem."
            )
        given = with_modules(self._given["p"], self._parameters.modules)
        kept = {"u": self._given["u"], "p": given if named else {}}
        added = dict(params or {}) if named else None
        jumps, state, parameters = settled([*self.jumps, *jumps], dict(u0 or {}), added, kept)
        new = JumpProblem(
            jumps,
            self.u0 if self._state.sequence else state,
            self.tspan,
            parameters if named else self.params,
            flow=self.flow,
            noise=self.noise,
            callbacks=[*self.callbacks, *callbacks],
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
            `gene.as_flow(["translation", "decay"])`
        """
        from jumpkit._model.as_flow import as_flow

        return as_flow(self, jumps)

    def explain(self) -> str:
        """Print, and return, how each function will run and what was inferred about it."""
        from jumpkit._compiler.program.explain import explain

        print(report := explain(self))
        return report

    def _written(self, assumptions: Any) -> Self:
        """The problem as the compiler sees it, with the jumps of its components written out."""
        if not components_of(self.jumps):
            return self
        new, firsts = copy.copy(self), self._offsets
        vars(new)["jumps"] = tuple(
            _frozen_all("jumps", jump.written(self, first, assumptions), AnyJump, Snapshot())[0]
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
        self, state: dict[str, Any], parameters: dict[str, Any], held: dict[str, Held], tspan: Any
    ) -> None:
        p = Resolver(parameters | {name: each.value for name, each in held.items()})
        values = {"p": {name: p[name] for name in parameters}}
        values["u"] = {name: derive("variable", name, value, p) for name, value in state.items()}
        vars(self).update(
            tspan=checked_span(tspan),
            _given={"u": state, "p": parameters},
            _values=values,
            _derived=derivation_order(p),
            _cached={},
        )

    def _publish(self) -> None:
        for attribute, key, layout in (("u0", "u", self._state), ("params", "p", self._parameters)):
            values = self._values[key]
            values = with_modules(values, layout.modules) if layout.modules else values
            shown = MappingProxyType(values) if isinstance(values, dict) else values
            vars(self)[attribute] = values[key] if layout.sequence else shown
        parts = [] if self._shared.get(Component) is False else components_of(self.jumps)
        self._shared[Component] = bool(parts)  # To search a large network again would be slow.
        steps = (x.longest_step(self._values["p"], self.tspan) for x in parts)
        vars(self)["max_step"] = min(steps, default=math.inf)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("a problem cannot be changed. `replace` makes a changed copy.")

    def __copy__(self) -> Self:
        new = object.__new__(type(self))
        vars(new).update(vars(self))
        return new

    def __reduce__(self) -> Any:
        import cloudpickle

        contents = {**vars(self), "_shared": {}, "_cached": {}}
        return _unpickled, (cloudpickle.dumps((type(self), contents)),)

    def __repr__(self) -> str:
        parts = f"{self.n_jumps} jumps, {self._state.stop} variables, tspan={self.tspan}"
        return f"<{type(self).__name__}: {parts}{', with a flow' if self.flow else ''}>"


def _unpickled(content: bytes) -> Any:
    kind, contents = pickle.loads(content)
    problem = object.__new__(kind)
    vars(problem).update(contents)
    return problem


def definition_name(jump: AnyJump, position: int) -> str:
    """The name of a jump or a whole family."""
    if jump.name is not None:
        return str(jump.name)
    if isinstance(jump, MassActionJump) and isinstance(jump.equation, str):
        return jump.equation
    return f"jumps[{position}]"


def checked_span(tspan: Any) -> tuple[float, float]:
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


def _frozen(label: str, function: Any, snapshot: Snapshot) -> Any:
    if not callable(function):
        raise ModelError(f"{label} must be a function; got {function!r}.")
    try:
        return snapshot.root(function)
    except ModelError as error:
        raise ModelError(f"{label}: {error}") from None


def _frozen_all(role: str, given: Any, kinds: Any, snapshot: Snapshot) -> tuple[Any, ...]:
    """Copies of jumps or callbacks whose functions are frozen."""
    copies = []
    for position, item in enumerate(given if isinstance(given, Iterable) else [given]):
        if not isinstance(item, kinds):
            names = ", ".join(kind.__name__ for kind in kinds.__args__)
            raise ModelError(f"`{role}` may hold only {names}; item {position} is {item!r}.")
        owner = definition_name(item, position) if role == "jumps" else f"{role}[{position}]"
        changes = {
            name: _frozen(f"the {name} of {owner!r}", value, snapshot)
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


def _as_mapping(values: Any) -> Mapping[Any, Any] | None:
    if dataclasses.is_dataclass(values):
        return {field.name: getattr(values, field.name) for field in dataclasses.fields(values)}
    if hasattr(values, "_asdict"):
        return dict(values._asdict())
    if hasattr(values, "keys"):
        return {name: values[name] for name in values.keys()}  # noqa: SIM118 (a pandas Series too)
    return None


def _without_objects(params: Any, snapshot: Snapshot) -> tuple[Any, dict[str, Held]]:
    """The parameters that are numbers, and frozen copies of the rest."""
    named = _as_mapping(params) or {}
    held = {
        name: Held(_frozen_data(name, value, snapshot))
        for name, value in named.items()
        if not isinstance(value, Derived) and is_object(value)
    }
    return {k: v for k, v in named.items() if k not in held} if held else params, held


def _frozen_data(name: str, value: Any, snapshot: Snapshot) -> Any:
    try:
        return snapshot.root(value)
    except ModelError as error:
        raise ModelError(f"the parameter {name!r}: {error}") from None


def _sequence(key: str, values: Any) -> str | None:
    return key if _as_mapping(values) is None else None


def _named(key: str, values: Any, snapshot: Snapshot) -> dict[str, Any]:
    """The state or the parameters by name. A plain sequence goes under `key`."""
    noun = "variable" if key == "u" else "parameter"
    mapping = _as_mapping(values)
    if mapping is None:
        return {key: np.atleast_1d(as_numbers(noun, key, values))}
    return {
        name: Derived(_frozen(f"the {noun} {name!r}", value.function, snapshot))
        if isinstance(value, Derived)
        else as_numbers(noun, name, value)
        for name, value in mapping.items()
    }


def _merged(layout: Layout, key: str, old: dict[str, Any], changes: Any) -> dict[str, Any]:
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
    elif not layout.sequence and _as_mapping(changes) is None:
        raise ModelError(f"the {layout.noun}s have names, so give the changes as a dict.")
    new = _named(key, changes, Snapshot())
    for name in new.keys() - old.keys():
        raise ModelError(unknown_name(layout.noun, name, old))
    return old | {name: _like(old[name], value) for name, value in new.items()}


def _like(old: Any, new: Any) -> Any:
    """Truth values stay so if they are replaced by zeros and ones."""
    if type(old) is bool and type(new) in (int, float) and new in (0, 1):
        return bool(new)
    if isinstance(new, np.ndarray) and getattr(old, "dtype", None) == np.bool_:
        return as_numbers("parameter", "", new != 0) if np.isin(new, (0, 1)).all() else new
    return new
