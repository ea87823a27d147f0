"""An observation: the events of one path, and the model that they are held against."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jumpkit._base.errors import ModelError, RateError, unknown_name
from jumpkit._model.problem import JumpProblem
from jumpkit._native.struct import Floats
from jumpkit._results.ensemble import Ensemble
from jumpkit._results.events import Events, JumpNames
from jumpkit._results.solution import Solution

_OPTIONS = ("solver", "rtol", "atol", "stops", "max_step")


@dataclass(frozen=True)
class Observation:
    """All the events from `start` to `end`, numbered as the problem's jumps are."""

    problem: JumpProblem
    events: Events
    start: float
    end: float
    solution: Solution | None
    options: Mapping[str, Any]

    def checked(self, times: Any) -> Floats:
        """`times` as an array, once they are known to lie within what was observed."""
        array = np.asarray(times, float)
        for time in array[~((array >= self.start) & (array <= self.end))][:1]:
            raise ModelError(
                f"t={time:g} is outside the path, which runs from {self.start:g} to {self.end:g}."
            )
        return array

    @property
    def stops(self) -> Floats:
        """The times, in order, that no step of a quadrature may cross."""
        given = self.options.get("stops")
        stops = np.unique(np.array(() if given is None else given, float))
        return stops[(stops > self.start) & (stops < self.end)]


def observations(data: Any, problem: Any, options: Mapping[str, Any]) -> Iterator[Observation]:
    """One for each path of `data`."""
    for name in options.keys() - _OPTIONS:
        raise ModelError(unknown_name("option", name, _OPTIONS))
    for path in data if isinstance(data, Ensemble) else [data]:
        yield _observation(path, problem, options)


def _observation(data: Any, problem: Any, options: Mapping[str, Any]) -> Observation:
    solution = data if isinstance(data, Solution) else None
    model = problem if problem is not None or solution is None else solution.problem
    if not isinstance(model, JumpProblem):
        raise ModelError(
            "pass the model as `problem=`: only a solution that was just solved knows its own"
            + ("." if model is None else f"; got {model!r:.60}.")
        )
    start, end = model.tspan
    if solution is not None:
        if solution.t_start != start or solution.t_end > end:
            raise ModelError(
                f"the path runs from {solution.t_start:g} to {solution.t_end:g}, and the problem "
                f"from {start:g} to {end:g}. Match them with `problem.replace(tspan=...)`."
            )
        data, end = solution.events, solution.t_end
    events = data if isinstance(data, Events) else _merged(data, model.n_jumps)
    if solution is None or model is not solution.problem:
        events = _matched(events, JumpNames(model))
        for time in events.time[~((events.time >= start) & (events.time <= end))][:1]:
            raise ModelError(
                f"the event at t={time:g} is outside the problem's span {model.tspan}, which is "
                "taken as the time of observation. Change it with `problem.replace(tspan=...)`."
            )
    return Observation(model, events, start, end, solution, options)


def _merged(data: Any, n_jumps: int) -> Events:
    """The log of one array of times for each jump. A single jump's array may stand alone."""
    try:
        if isinstance(data, str | Mapping) or not isinstance(data, Iterable):
            raise TypeError
        given = list(data)
        alone = n_jumps == 1 and not (given and np.ndim(given[0]))
        arrays = [np.asarray(each, float) for each in ([given] if alone else given)]
    except (TypeError, ValueError):
        arrays = []
    if len(arrays) != n_jumps or any(array.ndim != 1 for array in arrays):
        raise ModelError(
            "`data` must be a solution, an ensemble, `Events`, or one array of times for each of "
            f"the {n_jumps} jumps; got {data!r:.60}."
        )
    time = np.concatenate([np.empty(0), *arrays])
    jump = np.repeat(np.arange(n_jumps), [len(array) for array in arrays])
    order = np.argsort(time, kind="stable")
    return Events(time[order], jump[order], np.full(len(time), np.nan), n_jumps)


def _matched(events: Events, names: JumpNames) -> Events:
    """The events, matched to the jumps by name if they have the jumps' names, or else by index."""
    time, jump = np.asarray(events.time, float), np.asarray(events.jump, np.int64)
    if (np.diff(time) < 0).any() or not ((jump >= 0) & (jump < events.n_jumps)).all():
        raise ModelError("`Events` must be in order of time, with jumps from 0 to `n_jumps` - 1.")
    if events.names != names:
        index = {name: k for k, name in enumerate(names)}
        strangers = [name for name in events.names if name not in index]
        numbered = not events.n_jumps or events.names[0] in ("node[0]", "jump[0]")
        if not strangers:
            jump = np.array([index[name] for name in events.names], np.int64)[jump]
        elif events.n_jumps > len(names) or (events.n_jumps < len(names) and not numbered):
            raise ModelError(
                f"the events are of {events.n_jumps} kinds, {events.names!r}, and the problem has "
                f"{len(names)} jumps. Give `read_events` the `nodes`, in the problem's order."
            )
        elif any(index.get(name, k) != k for k, name in enumerate(events.names)):
            raise ModelError(unknown_name("jump", strangers[0], names[:1000]))
    return Events(time, jump, np.asarray(events.mark, float), len(names), None, names)


def bad_rate(name: str, time: float, rate: float) -> RateError:
    """The error for a rate that is not valid along the observed path."""
    error = RateError(
        f"given these events, the rate of {name!r} is {rate:g} at t={time:g}. A rate must be "
        "finite and not negative along any path that it is held against."
    )
    error.jump, error.time, error.value = name, float(time), float(rate)
    return error
