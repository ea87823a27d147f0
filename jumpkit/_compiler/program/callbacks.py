"""The tables of a problem's callbacks and delays."""

import warnings
from typing import Any

import numpy as np

from jumpkit._base.errors import JumpkitWarning
from jumpkit._compiler.codegen.emit import Body, Routines, emit
from jumpkit._compiler.frontend.source import Role, Source
from jumpkit._compiler.frontend.translate import Translation, Translator
from jumpkit._compiler.program.conditions import Conditions, conditions
from jumpkit._compiler.program.effects import EffectsBuilder, gives_mark
from jumpkit._compiler.program.rates import numbers_of, quantity
from jumpkit._compiler.tracing.bytecode import steps_of
from jumpkit._compiler.tracing.operators import IN_PLACE, UFUNCS
from jumpkit._model.callbacks import At, StopWhen, When
from jumpkit._model.problem import JumpProblem, definition_name
from jumpkit._native.struct import Flags, Floats, Ints, Struct

NO_EFFECT, FAILURE = -1, -2


class Triggers(Struct):
    """What sets off an effect, other than a jump.

    Attributes:
        times, timed: The times of the `At` callbacks, in order, and the effect of each.
        conditions, conditional: The conditions, and the effect of each; `NO_EFFECT` stops the
            run, and `FAILURE` fails it.
        delays, delayed: By effect: how long after it another effect follows, and which.
        derivation: The effect that derives the parameters again, if one is needed.
    """

    times: Floats
    timed: Ints
    conditions: Conditions
    conditional: Ints
    at_start: Flags
    delays: Routines
    delayed: Ints
    derivation: int


def _warn_if_idle(translation: Translation) -> None:
    """An affect that computes, but assigns to nothing, was meant to change the state."""
    source, traces = translation.source, translation.traces
    code = getattr(source.function, "__code__", None)
    if code is None or translation.way != "traced" or any(each.stores for each in traces):
        return
    steps, result = steps_of(code), traces[0].results[0]
    computes = any(x.name == "apply" and x.arguments[0] in (*UFUNCS, *IN_PLACE) for x in steps)
    new_value = result.op in ("add", "subtract") and [x.op for x in result.args] == [
        "load",
        "const",
    ]
    if computes and (new_value or not gives_mark(result)):
        if not any(step.name == "assign" for step in steps):
            warnings.warn(
                f"{source.label} ({source.place()}) changes nothing. An affect changes `u` in "
                "place, as in `u.A += 1` or `u[0] += 1`; what it returns is only the event's mark.",
                JumpkitWarning,
                stacklevel=2,
            )


class Actions:
    """Numbers and translates every affect of a problem.

    Attributes:
        labels: What errors call each effect that follows the jumps' own.
        owners: For each effect, the jump that it belongs to, or -1.
    """

    def __init__(self, problem: JumpProblem, translator: Translator, continuous: Flags) -> None:
        self._problem, self._translator, self._continuous = problem, translator, continuous
        self.builder = EffectsBuilder(problem._state, translator.storage.scrap)
        self.count = problem.n_jumps
        self.labels: dict[int, str] = {}
        self._delays: list[tuple[Any, Body]] = []
        self._links: list[tuple[Any, Any]] = []
        self._writes_parameters = False
        self._effects = [self._add_callback(k, each) for k, each in enumerate(problem.callbacks)]
        self._derivation = self._add_derivation()

    def add_jumps(self) -> None:
        """Add the jumps' affects. Callbacks come first, since they decide what stays fixed."""
        for position, jump in enumerate(self._problem.jumps):
            numbers, members = numbers_of(self._problem, position)
            name = repr(definition_name(jump, position))
            if members == 0:
                continue
            if jump.delay is not None:
                self._add(
                    numbers, jump.on_start or {}, f"the on_start of {name}", Role.AFFECT, members
                )
                numbers = self._delay(numbers, jump.delay, name, members)
            self._add(numbers, jump.affect, f"the affect of {name}", Role.AFFECT, members)

    def triggers(self) -> Triggers:
        """The finished tables."""
        pairs = list(zip(self._problem.callbacks, self._effects, strict=True))
        schedule = [
            (t, effect) for each, effect in pairs if isinstance(each, At) for t in each.times
        ]
        times, timed = np.array(sorted(schedule), float).reshape(-1, 2).T
        waiting = [
            (k, each, effect) for k, (each, effect) in enumerate(pairs) if not isinstance(each, At)
        ]
        graphs = [
            quantity(
                self._translator,
                self._problem,
                each.condition,
                f"the condition of callbacks[{k}]",
                None,
                Role.CONDITION,
            )[0][1]
            for k, each, _ in waiting
        ]
        delayed = np.full(self.count, NO_EFFECT)
        for first, later in self._links:
            delayed[first] = later
        return Triggers(
            times=times,
            timed=timed,
            conditions=conditions(graphs, self._continuous),
            conditional=np.array([effect for _, _, effect in waiting]),
            at_start=np.array([getattr(each, "at_start", True) for _, each, _ in waiting]),
            delays=emit(self._delays, self.count),
            delayed=delayed,
            derivation=self._derivation,
        )

    def _new(self, like: Any, label: str) -> Any:
        first, self.count = self.count, self.count + np.size(like)
        self.labels[first] = label
        return np.arange(first, self.count) if np.ndim(like) else first

    def _add(
        self, numbers: Any, affect: Any, label: str, role: Role, members: int | None = None
    ) -> None:
        if not callable(affect):
            if members == 1:  # One member has no lanes, but its arrays still mean element 0.
                numbers = np.atleast_1d(numbers)
            return self.builder.add_increments(numbers, affect, label)
        translation = self._translator.translate(
            Source(self._problem, label, affect, role, members)
        )
        self.builder.add_function(numbers, translation)
        if role is not Role.DERIVATION:
            _warn_if_idle(translation)
        if role is not Role.AFFECT:
            written = self._parameters_written(translation)
            self._translator.storage.changing.update(written)
            self._writes_parameters |= bool(written)

    def _parameters_written(self, translation: Translation) -> list[str]:
        if translation.reach:
            return translation.reach.parameters
        layout = self._problem._parameters
        return [layout.name_at(k) for k in translation.traces[0].fields if k >= layout.start]

    def _delay(self, numbers: Any, delay: Any, name: str, members: int | None) -> Any:
        """Make `numbers` start a wait, and return the effects that end it."""
        later = self._new(numbers, name)
        graphs = quantity(
            self._translator, self._problem, delay, f"the delay of {name}", members, Role.DELAY
        )
        self._delays += [(numbers if k is None else numbers[k], Body(x)) for k, x in graphs]
        self._links.append((numbers, later))
        return later

    def _add_callback(self, position: int, callback: At | When | StopWhen) -> int:
        if isinstance(callback, StopWhen):
            return NO_EFFECT if callback.error is None else FAILURE
        name = getattr(callback, "name", None) or f"callbacks[{position}]"
        first = last = self._new(0, name)
        if isinstance(callback, When) and callback.delay is not None:
            last = self._delay(first, callback.delay, name, None)
        self._add(last, callback.affect, f"the affect of {name}", Role.CALLBACK)
        return int(first)

    def _add_derivation(self) -> int:
        problem = self._problem
        if not (problem._derived and self._writes_parameters):
            return NO_EFFECT
        rules = tuple((name, problem._given["p"][name].function) for name in problem._derived)

        def derive_parameters(u: Any, p: Any, t: float) -> None:
            for name, function in rules:
                p[name] = function(p)

        effect = self._new(0, "the derived parameters")
        self._add(effect, derive_parameters, "the derived parameters", Role.DERIVATION)
        return int(effect)
