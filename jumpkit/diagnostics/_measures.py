"""Intensity, compensator, residuals and likelihood."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from jumpkit._base.errors import MemoryLimitError
from jumpkit._base.settings import settings
from jumpkit._engine.playback import ImpossibleEvent
from jumpkit._hawkes.process import Hawkes
from jumpkit._model.problem import JumpProblem
from jumpkit._native.struct import Floats, Ints
from jumpkit._results.ensemble import Ensemble
from jumpkit._results.events import jump_indices
from jumpkit.diagnostics._general import JournalRates
from jumpkit.diagnostics._hawkes import HawkesRates
from jumpkit.diagnostics._influence import keys_of
from jumpkit.diagnostics._observation import Observation, observations

_BYTES_PER_ANSWER = 64  # With the arrays that lead to it.


class Rates(Protocol):
    """A model along one path. Each method answers for pairs of a jump and a time."""

    def rates(self, jumps: Ints, times: Floats) -> Floats:
        """The intensity, as a limit from the left."""

    def integrals(self, jumps: Ints, times: Floats) -> Floats:
        """Its integral from the start."""


def rates_along(seen: Observation) -> Rates:
    """The quickest way to the rates of an observation's model."""
    model, steered = seen.problem, seen.solution and seen.solution._steered
    if isinstance(model, Hawkes) and not (model.reads_state or steered):
        return HawkesRates(seen, model)
    return JournalRates(seen)


def intensity(
    data: Any, times: Any, problem: JumpProblem | None = None, *, jumps: Any = None, **options: Any
) -> Floats:
    """The rate of each jump given what came before, shaped (times, jumps).

    At an event it is the rate just before. An ensemble adds a first axis for its paths, and one
    time or one jump, not in a list, has no axis.
    """
    return _tabulate(lambda seen: rates_along(seen).rates, data, times, problem, jumps, options)


def compensator(
    data: Any,
    times: Any = None,
    problem: JumpProblem | None = None,
    *,
    jumps: Any = None,
    **options: Any,
) -> Floats:
    """The integral of `intensity` from the start up to `times`; by default, up to the end."""
    return _tabulate(lambda seen: rates_along(seen).integrals, data, times, problem, jumps, options)


def martingale_residuals(
    data: Any,
    times: Any = None,
    problem: JumpProblem | None = None,
    *,
    jumps: Any = None,
    **options: Any,
) -> Floats:
    """The count of events up to `times`, less the `compensator`.

    Under the right model it has mean 0, and its variance is the mean of the compensator.
    """

    def residuals(seen: Observation) -> Callable[[Ints, Floats], Floats]:
        events = np.sort(keys_of(seen.events.jump, seen.events.time))
        return lambda jumps, times: (
            np.searchsorted(events, keys_of(jumps, times), "right")
            - np.searchsorted(events.real, jumps)
            - rates_along(seen).integrals(jumps, times)
        )

    return _tabulate(residuals, data, times, problem, jumps, options)


def log_likelihood(data: Any, problem: JumpProblem | None = None, **options: Any) -> Any:
    """The sum of the log intensities at the events, less every compensator at the end.

    It is minus infinity if an event is impossible, and an array for an ensemble. The densities of
    marks, and of any other draws, are left out.
    """
    values = [_log_likelihood(seen) for seen in observations(data, problem, options)]
    return np.array(values) if isinstance(data, Ensemble) else values[0]


def _log_likelihood(seen: Observation) -> float:
    try:
        model = rates_along(seen)
    except ImpossibleEvent:
        return -math.inf
    at_events, every = (
        model.rates(seen.events.jump, seen.events.time),
        np.arange(seen.events.n_jumps),
    )
    if not at_events.all():
        return -math.inf
    expected = model.integrals(every, np.full(len(every), seen.end))
    return float(np.log(at_events).sum() - expected.sum())


def _tabulate(
    measure: Callable[[Observation], Callable[[Ints, Floats], Floats]],
    data: Any,
    times: Any,
    problem: JumpProblem | None,
    jumps: Any,
    options: dict[str, Any],
) -> Floats:
    tables, paths = [], len(data) if isinstance(data, Ensemble) else 1
    for seen in observations(data, problem, options):
        chosen = jump_indices(seen.events.names, jumps)
        when = seen.checked(seen.end if times is None else times)
        if (_BYTES_PER_ANSWER + 16 * paths) * when.size * len(chosen) > settings.memory_limit:
            raise MemoryLimitError(
                f"{len(chosen):,} jumps at {when.size:,} times would pass the memory limit. Ask "
                "for fewer `times` or `jumps`."
            )
        values = measure(seen)(np.tile(chosen, when.size), np.repeat(when.ravel(), len(chosen)))
        tables.append(values.reshape(when.shape + (() if np.isscalar(jumps) else chosen.shape)))
    return np.array(tables) if isinstance(data, Ensemble) else tables[0][()]
