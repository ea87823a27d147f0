"""The last resort: call a function as Python, from the compiled loop."""

import contextlib
import ctypes
import math
import signal
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jumpkit._base.errors import ModelError
from jumpkit._compiler.frontend.jax import double_precision, jitted
from jumpkit._compiler.frontend.source import Role, Source
from jumpkit._compiler.frontend.views import concrete_view
from jumpkit._native.cache import compiled
from jumpkit._native.containers import History
from jumpkit._native.frame import ROUTINE, Frame, draw
from jumpkit._native.struct import Floats


class _Active(threading.local):
    """The run that this thread is in."""

    frame: Frame
    values: Floats
    error: BaseException | None = None
    interrupted = False


active = _Active()


@contextlib.contextmanager
def calling_python(frame: Frame, values: Floats) -> Iterator[None]:
    """Surround a call into compiled code that may call back.

    ctypes would swallow a KeyboardInterrupt raised on the way into a callback, and let the run go
    on with a wrong number. So Ctrl-C only sets a flag here, and is raised where that is safe.
    """
    outer = dict(vars(active))
    active.frame, active.values, active.error, active.interrupted = frame, values, None, False
    catch = threading.current_thread() is threading.main_thread()
    catch = catch and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if catch:
        signal.signal(signal.SIGINT, lambda *_: setattr(active, "interrupted", True))
    try:
        yield
    finally:
        if catch:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        interrupted = active.interrupted
        vars(frame)["error"] = active.error or vars(frame).get("error")
        vars(active).clear()
        vars(active).update(outer)
    if interrupted:
        raise KeyboardInterrupt


def fail_with(error: BaseException) -> None:
    """From a callback into Python: end this thread's path, and have `error` raised for it."""
    active.error, active.frame.raised = error, -1


class PastEvents(Sequence[Floats]):
    """`history`, for a function that runs as Python."""

    def __init__(self, history: History) -> None:
        self._history = history

    def __len__(self) -> int:
        return len(self._history.counts)

    def __getitem__(self, jump: Any) -> Any:
        return self._row(self._history.pool, jump)

    def marks(self, jump: int) -> Floats:
        """The marks of one jump's events."""
        return self._row(self._history.mark_pool, jump)

    def _row(self, pool: Any, jump: int) -> Any:
        start, count = self._history.starts[jump], self._history.counts[jump]
        return pool.view()[start : start + count].copy() if count else np.empty(0)


def evaluate(
    source: Source, member: int, values: Floats, t: float, rng: Any, history: Any
) -> tuple[dict[int, Any], tuple[int, ...]]:
    """Call a function on real numbers, and return its results and their shape."""
    problem = source.problem
    u = concrete_view(problem._state, values, source.may_write)
    p = concrete_view(problem._parameters, values, source.may_write)
    with np.errstate(all="ignore"), double_precision():
        return source.results(source.call(source.function, member, u, p, t, rng, history))


class PythonRoutine:
    """A C function that calls `source`. Results go to `out`, at the `places` of their positions.

    Attributes:
        fetched: Whether its results go to `out`. If not, it returns its one result.
        jax_form: If `source` is written in JAX, a function of `(values, t, member)` that JAX can
            trace, and that returns the vector of results.
    """

    def __init__(self, source: Source, number: int, places: dict[int, int]) -> None:
        self._source, self._number, self._places = source, number, places
        self._draw = compiled(draw, Frame, int, float, float) if source.draws else None
        self.fetched = source.role in (Role.FLOW, Role.OBSERVABLE)
        self._jitted = jitted(source, sorted(places))
        self.jax_form = self._jitted.form if self._jitted else None
        self._callback = ROUTINE(self._call)
        self.address = ctypes.cast(self._callback, ctypes.c_void_p).value

    def _call(self, values: int, t: float, member: int, out: int, _: int) -> float:
        frame = active.frame
        try:
            if active.interrupted:
                raise KeyboardInterrupt
            return math.nan if frame.raised else self._run(frame, _floats(values), t, member, out)
        except BaseException as error:
            active.error, frame.raised, frame.raised_in = error, self._number, member
            return math.nan

    def _run(self, frame: Frame, values: Floats, t: float, member: int, out: int) -> float:
        results = self._results(frame, values, t, member)
        if not self.fetched:
            return float(results[0])
        if results.keys() != self._places.keys():
            raise ModelError("it must return the same names and shapes every time.")
        target = ctypes.cast(out, ctypes.POINTER(ctypes.c_double))
        for position, value in results.items():
            target[self._places[position]] = value
        return 0.0

    def _results(self, frame: Frame, values: Floats, t: float, member: int) -> dict[int, Any]:
        if self._jitted:
            given = values[: self._source.problem._parameters.stop]
            with double_precision():
                vector = np.asarray(self._jitted.compiled(given, np.float64(t), np.int64(member)))
            return dict(zip(sorted(self._places), vector.tolist(), strict=True))
        rng = None
        if self._draw:  # A real generator, with all its methods, seeded from the path's stream.
            rng = np.random.default_rng([int(self._draw(frame, 0, 0, 0) * 2**53) for _ in "ab"])
        results, _ = evaluate(self._source, member, values, t, rng, PastEvents(frame.history))
        return results


def _floats(address: int) -> Floats:
    """The run's values, or a scratch copy of them that an integrator has made."""
    content = (ctypes.c_double * len(active.values)).from_address(address)
    return np.frombuffer(memoryview(content))
