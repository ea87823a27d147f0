"""Turn each function into graphs, in the first of three ways that works: traced, Numba, Python.

A function that is not traced becomes a `call` node, so the rest of the compiler sees only graphs.
"""

import contextlib
import dataclasses
import warnings
from types import CodeType
from typing import Any

import numpy as np

from jumpkit._base.errors import ModelError, SlowFunctionWarning
from jumpkit._compiler.expr.graph import TIME, Expr, Untraceable, constant, for_member, node
from jumpkit._compiler.frontend.python import PastEvents, PythonRoutine, evaluate
from jumpkit._compiler.frontend.shims import Symbolic
from jumpkit._compiler.frontend.source import Role, Source
from jumpkit._compiler.frontend.storage import Storage
from jumpkit._compiler.frontend.trace import Trace, global_generators, trace
from jumpkit._model.snapshot import OWN_RANDOMNESS
from jumpkit._native.containers import History

_CONFIRMATIONS = 6
_IN_PYTHON = "runs as Python, far slower than compiled code, since Numba cannot compile it."
_IN_JAX = (
    "is written in JAX. It is jitted, but each call from the compiled loop goes through Python. A "
    "diffrax `solver`, which `inverse` and `chv` use by default, takes many steps in one call."
)


@dataclasses.dataclass(frozen=True)
class Translation:
    """A function as graphs: one trace for all its members, or one for each."""

    source: Source
    traces: list[Trace]
    way: str = "traced"
    reason: str = ""

    def result(self, member: int | None = None) -> Expr:
        """What it returns: for one member, or with lanes."""
        shared = len(self.traces) == 1
        value = self.traces[0 if shared or member is None else member].results[0]
        return for_member(value, member) if shared and member is not None else value


class Translator:
    """Translates the functions of one problem, and remembers how each fared."""

    def __init__(self, storage: Storage) -> None:
        self.storage = storage
        self.translations: list[Translation] = []
        self.untraced: list[Source] = []  # A routine that raises reports its place here, from 1.
        self._symbolic = Symbolic()
        self._generators = global_generators()
        self._done: dict[Any, Translation] = {}
        self._warned: set[CodeType | int] = set()

    def translate(self, source: Source) -> Translation:
        """Translate a function, or raise a `ModelError` that says what is wrong with it."""
        key = (id(source.function), source.role, source.members)
        if source.role is Role.OBSERVABLE or key not in self._done:  # Each has its own slots.
            self._done[key] = self._translate(source)
        self.translations.append(dataclasses.replace(self._done[key], source=source))
        return self.translations[-1]

    def _translate(self, source: Source) -> Translation:
        _ = source.extras  # Checks the signature.
        try:
            try:
                translation = Translation(
                    source, trace(source, self._symbolic.root(source.function))
                )
            except ModelError:
                raise
            except (Untraceable, Exception) as obstacle:
                translation = self._untraced(source, obstacle)
            self._refuse_own_draws(source)
        except _Refused as refusal:
            raise source.complaint(refusal.error) from refusal.error
        except ModelError as error:
            raise source.complaint(error) from None
        return translation

    def trial(self, source: Source, t: float) -> tuple[dict[int, Any], tuple[int, ...]]:
        """Call a function as Python on the initial state."""
        history = PastEvents(History.of(source.problem.n_jumps))
        values = self.storage.initial_values(source.problem)
        return evaluate(source, 0, values, t, np.random.default_rng(0), history)

    def _refuse_own_draws(self, source: Source) -> None:
        """Another thread may have drawn, so the function is blamed only if each call draws."""
        for _ in range(_CONFIRMATIONS):
            before, self._generators = self._generators, global_generators()
            if before == self._generators:
                return
            with contextlib.suppress(Untraceable, Exception):
                trace(source, self._symbolic.root(source.function))
            with contextlib.suppress(Exception):
                self.trial(source, source.problem.tspan[0])
        raise ModelError(OWN_RANDOMNESS)

    def _untraced(self, source: Source, obstacle: BaseException) -> Translation:
        try:
            results, shape = self.trial(source, source.problem.tspan[0])
        except Exception as error:
            mistake = isinstance(error, ModelError | NameError | TypeError | AttributeError)
            # An affect may well fail in a state in which its jump cannot fire.
            if (
                mistake
                or "read-only" in str(error)
                or source.role not in (Role.AFFECT, Role.CALLBACK, Role.DELAY)
            ):
                raise _Refused(error) from None
            results, shape = {0: 0.0}, ()
        self._refuse_own_draws(source)
        first = self.storage.reserve(len(results)) if source.role is Role.OBSERVABLE else 0
        places = {position: first + k for k, position in enumerate(sorted(results))}
        self.untraced.append(source)
        reason = f"{obstacle} ({source.place(obstacle)})"
        routine, way = self._with_numba(source, places), "Numba"
        if routine is None:
            routine, way = PythonRoutine(source, len(self.untraced), places), "Python"
            self._warn(source, reason, routine.jax_form is not None)
        member = constant(np.arange(source.members) if source.members and source.members > 1 else 0)
        called = node("call", (TIME, member), routine, source.role is Role.CONDITION)
        outputs = {position: node("fetch", (called,), place) for position, place in places.items()}
        several = source.role in (Role.FLOW, Role.OBSERVABLE)
        return Translation(
            source, [Trace(outputs if several else {0: called}, [], shape)], way, reason
        )

    def _with_numba(self, source: Source, places: dict[int, int]) -> Any:
        """Try with only arrays as integers, so that `replace` may give any number a fraction."""
        from jumpkit._compiler.frontend.numba import NumbaRoutine

        problem = source.problem
        whole = {name: field for name, field in problem._parameters.fields.items() if field.integer}
        whole = {name: field for name, field in whole.items() if name not in self.storage.changing}
        attempts = dict.fromkeys([tuple(name for name in whole if whole[name].shape), tuple(whole)])
        for names in attempts:
            with contextlib.suppress(Exception), self.storage.integer_copies(names) as slots:
                return NumbaRoutine(source, len(self.untraced), places, slots)
        return None

    def _warn(self, source: Source, reason: str, in_jax: bool) -> None:
        code = getattr(source.function, "__code__", id(source.function))
        if code not in self._warned:
            self._warned.add(code)
            name = getattr(source.function, "__name__", type(source.function).__name__)
            how = _IN_JAX if in_jax else _IN_PYTHON
            message = f"{source.label}, `{name}`, {how} It cannot be traced: {reason}."
            warnings.warn(message, SlowFunctionWarning, stacklevel=2)


class _Refused(Exception):
    """Carries the error that a trial call raised."""

    def __init__(self, error: Exception) -> None:
        self.error = error
