"""Make solutions and ensembles from the engine's batches."""

import dataclasses
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jumpkit._engine.replay import CLOSED_FORM
from jumpkit._engine.request import Batch, Request
from jumpkit._engine.tables import LEAP
from jumpkit._model.problem import JumpProblem
from jumpkit._native.struct import Ints
from jumpkit._results.ensemble import RAN_BY, Ensemble, Sweep, states_on_grid, status_of, who_ran
from jumpkit._results.events import Events, JumpNames, Logs
from jumpkit._results.result import Stats
from jumpkit._results.solution import Solution
from jumpkit._results.states import Columns, JournalStates, States, is_event

_NO_MARKS = np.broadcast_to(np.nan, 2**48)  # It takes no memory.
_CURVE_POINTS = 501


class Provenance(NamedTuple):
    """How some paths were made. `problem` is what the aggregator made of the user's `original`."""

    problem: JumpProblem
    request: Request
    columns: Columns
    aggregator: str
    exact: bool
    original: JumpProblem


def _row_bounds(batch: Batch, first: int, stop: int) -> list[int]:
    """Where each of these paths begins in the batch's record, then where the last one ends."""
    ends = batch.outcomes["rows"][max(first - 1, 0) : stop].tolist()
    return [*map(int, ends)] if first else [0, *map(int, ends)]


def _events(made: Provenance, batch: Batch, first: int, stop: int) -> Events | None:
    """The events of some paths of a batch, end to end; or None if they are not all known."""
    if batch.record is None or not made.request.events:
        return None
    bounds, names = _row_bounds(batch, first, stop), JumpNames(made.original)
    rows = slice(bounds[0], bounds[-1])
    causes = batch.record.causes[rows]
    applied = len(causes) and causes[causes.argmin()] <= LEAP  # By the scheduler itself.
    if applied and (causes == LEAP).any():
        return None
    # Without a grid there is one path, whose journal holds more than its events.
    chosen: slice | Ints = rows
    if made.request.times is None:
        own = causes.view(np.uint64) < made.problem.n_jumps  # A negative cause is then huge.
        chosen = (is_event(causes, made.problem.n_jumps) if applied else own).nonzero()[0]
    times, causes, parent = batch.record.times[chosen], batch.record.causes[chosen], None
    if applied:
        causes = np.where(causes < LEAP, LEAP - 1 - causes, causes)
    marks = _NO_MARKS[: len(times)] if batch.marks is None else batch.marks[chosen]
    if "parent" in batch.extras and stop == first + 1:
        parent = batch.extras["parent"][first][: len(times)]
    elif "parent" in batch.extras:
        parents = zip(batch.extras["parent"][first:stop], np.diff(bounds), strict=True)
        parent = np.concatenate([each[:size] for each, size in parents])
    return Events(times, causes, marks, len(names), parent, names)


def solution_of(
    made: Provenance,
    batch: Batch,
    position: int,
    seconds: float = 0.0,
    compile_seconds: float = 0.0,
) -> Solution:
    """One path of a batch."""
    outcome, times = batch.outcomes[position], made.request.times
    states: States
    if times is None:
        assert batch.record is not None
        record = batch.record
        if record.clock == CLOSED_FORM:  # In place of ODE steps, so that a plot shows the curves.
            even = np.linspace(record.times[0], record.times[-1], _CURVE_POINTS)
            record = record.with_plain_rows(np.unique(even))
        states = JournalStates(made.problem, record, made.columns)
    else:
        states = states_on_grid(times, batch.data[position], outcome)
    status, events, rejections, ode_steps, _, _, end = outcome.item()
    extra = {name: each[position] for name, each in batch.extras.items() if name != "parent"}
    return Solution(
        states,
        made.columns,
        _events(made, batch, position, position + 1),
        status_of(status),
        end,
        Stats(int(events), int(rejections), int(ode_steps), seconds, compile_seconds, extra),
        made.aggregator,
        made.request.seed,
        made.exact,
        made.problem.tspan[0],
        made.original,
    )


class Paths:
    """Gathers batches, in any order, into an ensemble."""

    def __init__(self, made: Provenance, count: int) -> None:
        self._made, self._all = made, Batch.blank(made.request, count)
        self._logs: list[tuple[int, Batch]] = []
        self._log_of = np.zeros(count, np.int32)
        self._extras: dict[str, list[object]] = {}

    def add(self, first: int, batch: Batch) -> None:
        """Take the paths from `first` on, in place of any that were there."""
        part, failures = slice(first, first + len(batch.outcomes)), self._all.failures
        self._all.data[part], self._all.outcomes[part] = batch.data, batch.outcomes
        failures.pop(first, None)
        failures.update({first + position: error for position, error in batch.failures.items()})
        for name in batch.extras.keys() - {"parent"}:
            if name not in self._extras:
                self._extras[name] = [None] * len(self._log_of)
            self._extras[name][part] = batch.extras[name]
        if batch.record is not None:
            self._log_of[part] = len(self._logs)
            self._logs.append((first, dataclasses.replace(batch, data=self._all.data[part])))

    def ensemble(
        self, seconds: float, compile_seconds: float, sweep: Sweep | None = None
    ) -> Ensemble:
        """All the paths. `sweep` is as `Ensemble` describes it."""
        made, outcomes = self._made, self._all.outcomes
        assert made.request.times is not None
        if RAN_BY in self._extras:
            self._extras[RAN_BY] = [name or made.aggregator for name in self._extras[RAN_BY]]
        return Ensemble(
            made.request.times,
            self._all.data,
            outcomes,
            made.columns,
            self._joined_logs() if self._logs else None,
            dict(sorted(self._extras.items())),
            dict(sorted(self._all.failures.items())),
            Stats.of(outcomes, seconds=seconds, compile_seconds=compile_seconds),
            who_ran(made.aggregator, self._extras.get(RAN_BY, ())),
            made.request.seed,
            made.exact,
            made.problem.tspan[0],
            made.original,
            sweep or {},
        )

    def _joined_logs(self) -> Logs | None:
        """The events, taken from each batch for as long as no later one overrides it."""
        changes, logs, counts = np.flatnonzero(np.diff(self._log_of)) + 1, [], []
        for start, stop in pairwise([0, *changes.tolist(), len(self._log_of)]):
            first, batch = self._logs[self._log_of[start]]
            if (log := _events(self._made, batch, start - first, stop - first)) is None:
                return None
            logs.append(log)
            counts.append(np.diff(_row_bounds(batch, start - first, stop - first)))
        return Logs.of(logs, np.concatenate(counts))
